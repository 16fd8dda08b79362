package policy

import (
	"errors"
	"fmt"
	"net/url"

	"github.com/authd-proxy/authd/internal/schema"
)

// Backend is a pool of servers that routes forward to.
type Backend struct {
	Name string `json:"name" authd:"label"`
	URLs []URL  `json:"urls" authd:"required"`
}

// Kind implements Object.
func (*Backend) Kind() Kind { return KindBackend }

// ObjectName implements Object.
func (b *Backend) ObjectName() string { return b.Name }

// Validate implements Object.
func (b *Backend) Validate() error {
	if len(b.URLs) == 0 {
		return schema.Errorf("urls", "a backend needs at least one URL")
	}
	for i, u := range b.URLs {
		if err := u.validate(); err != nil {
			return schema.WithinItem("urls", i, err)
		}
	}
	return schema.Within("name", ValidateName(b.Name))
}

// URL is a server's address, which may carry a password.
type URL string

// Redacted implements schema.Sensitive.
func (u URL) Redacted() string {
	parsed, err := url.Parse(string(u))
	switch {
	case err != nil:
		return schema.Keep
	case parsed.User == nil:
		return string(u)
	}
	if _, hasPassword := parsed.User.Password(); hasPassword {
		parsed.User = url.UserPassword(parsed.User.Username(), schema.Keep)
	} else {
		// With no password, the user name is the token.
		parsed.User = url.User(schema.Keep)
	}
	return parsed.String()
}

func (u URL) validate() error {
	parsed, err := url.Parse(string(u))
	if err != nil {
		return errors.New(`this is not a URL; write it as in "http://10.0.1.1:9000"`)
	}
	if parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Hostname() == "" {
		return fmt.Errorf(`%.200q must start with "http://" or "https://" and a host`, u.Redacted())
	}
	return nil
}
