package policy

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// CORS says which other origins' pages may call a route.
type CORS struct {
	// Origins are "https://app.example.com", "https://*.example.com" or CORSAny.
	Origins []string `json:"origins" authd:"required"`
	// Methods and Headers are what a page may send. An empty list allows all, as CORSAny does.
	Methods []string `json:"methods,omitzero"`
	Headers []string `json:"headers,omitzero"`
	// ExposeHeaders are the response headers that a page may read, besides authd's own.
	ExposeHeaders []string `json:"expose_headers,omitzero"`
	// Credentials lets a page send cookies and client certificates.
	Credentials bool `json:"credentials,omitzero"`
	// MaxAge is how long a browser may keep the answer to a preflight. If it is nil, the browser decides.
	MaxAge *schema.Duration `json:"max_age,omitzero"`
}

// CORSAny in a list of CORS stands for every origin, method or header.
const CORSAny = "*"

var originSyntax = regexp.MustCompile(`^[a-z][a-z0-9+.-]*://((\*\.)?[\w-]+(\.[\w-]+)*|\[[[:xdigit:]:]+\])(:[1-9]\d{0,4})?$`)

// validate may be called on nil.
func (c *CORS) validate() error {
	if c == nil {
		return nil
	}
	if len(c.Origins) == 0 {
		return schema.Errorf("origins", "needs at least one origin")
	}
	for i := range c.Origins {
		if err := normaliseOrigin(&c.Origins[i], c.Credentials); err != nil {
			return schema.WithinItem("origins", i, err)
		}
	}
	if c.Credentials && slices.Contains(c.ExposeHeaders, CORSAny) {
		return schema.Errorf("expose_headers", `browsers ignore "*" when credentials is true; name the headers`)
	}
	var methodsErr error
	c.Methods, methodsErr = normaliseMethods(c.Methods)
	return cmp.Or(methodsErr, validateHeaderNames("headers", c.Headers), validateHeaderNames("expose_headers", c.ExposeHeaders))
}

// normaliseOrigin spells an origin as browsers send it.
func normaliseOrigin(origin *string, credentials bool) error {
	text := strings.TrimSuffix(strings.ToLower(*origin), "/")
	// Any page can make its origin "null", with a sandboxed frame.
	anyPage := text == CORSAny || text == "null"
	switch {
	case anyPage && credentials:
		return fmt.Errorf("%q cannot be used with credentials, since any site could then act as a signed-in user; list the origins", text)
	case len(text) > maxNameSize:
		return errors.New("the origin is too long")
	case !anyPage && !originSyntax.MatchString(text):
		return fmt.Errorf(`%.80q is not an origin; write a scheme and a host with no path, as in "https://app.example.com" or "https://*.example.com"`, *origin)
	case strings.HasPrefix(text, "https://"):
		text = strings.TrimSuffix(text, ":443")
	case strings.HasPrefix(text, "http://"):
		text = strings.TrimSuffix(text, ":80")
	}
	*origin = text
	return nil
}

func validateHeaderNames(field string, names []string) error {
	for i, name := range names {
		if err := validateHeaderName(name); err != nil {
			return schema.WithinItem(field, i, err)
		}
	}
	return nil
}
