package policy

import (
	"cmp"
	"errors"
	"strings"

	"github.com/authd-proxy/authd/internal/password"
	"github.com/authd-proxy/authd/internal/schema"
)

// User is a caller that authd knows by its own credentials.
type User struct {
	Name      string   `json:"name" authd:"label"`
	Namespace string   `json:"namespace,omitzero"`
	Roles     []string `json:"roles,omitzero"`

	// Username is the name in Basic credentials, if it is not Name. Users may share one.
	Username     string        `json:"username,omitzero"`
	Password     *Password     `json:"password,omitzero"`
	PasswordHash schema.Secret `json:"password_hash,omitzero"`
	Tokens       []Token       `json:"tokens,omitzero"`

	MaxConcurrentRequests uint32          `json:"max_concurrent_requests,omitzero"`
	QueueTimeout          schema.Duration `json:"queue_timeout,omitzero"`
}

// Kind implements Object.
func (*User) Kind() Kind { return KindUser }

// ObjectName implements Object.
func (u *User) ObjectName() string { return u.Name }

// Login returns the name that the user gives in Basic credentials.
func (u *User) Login() string { return cmp.Or(u.Username, u.Name) }

// Validate implements Object.
func (u *User) Validate() error {
	return cmp.Or(
		schema.Within("name", ValidateName(u.Name)),
		schema.Within("namespace", settleNamespace(&u.Namespace)),
		validateRoles("roles", u.Roles),
		schema.Within("username", validateUsername(u.Username)),
		u.settlePassword(),
		validateQueueTimeout(u.QueueTimeout),
	)
}

func validateUsername(name string) error {
	if strings.Contains(name, ":") {
		return errors.New(`Basic credentials cannot carry a ":" in the user name`)
	}
	return validateText(name, maxNameSize)
}

func (u *User) settlePassword() error {
	if u.Password != nil && *u.Password == schema.Keep {
		u.Password, u.PasswordHash = nil, cmp.Or(u.PasswordHash, schema.Keep)
	}
	hasHash := u.PasswordHash != "" && u.PasswordHash != schema.Keep
	switch {
	case u.Password != nil && hasHash:
		return schema.Errorf("password", "give password or password_hash, not both")
	case u.Password != nil && *u.Password == "":
		return schema.Errorf("password", "a password cannot be empty; leave the field out for a user who has none")
	case u.Password != nil:
		return schema.Within("password", validateText(string(*u.Password), maxCredentialSize))
	case hasHash:
		return schema.Within("password_hash", password.Check(string(u.PasswordHash)))
	}
	return nil
}

func (u *User) seal(s *Sealer) {
	if u.Password != nil {
		u.Password, u.PasswordHash = nil, s.hash(u.Login(), *u.Password)
	}
}

func (u *User) references() []reference { return namespaceReference("namespace", u.Namespace) }

func (u *User) claims() []claim {
	claims := tokenClaims("tokens", u.Tokens)
	if u.PasswordHash != "" && u.PasswordHash != schema.Keep {
		claims = append(claims, claim{
			"password", "basic\x00" + u.Login() + "\x00" + string(u.PasswordHash),
			"%q already has this user name and password",
		})
	}
	return claims
}
