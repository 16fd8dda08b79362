package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/password"
	"github.com/authd-proxy/authd/internal/schema"
)

// User is a caller that authd knows by its own credentials.
type User struct {
	Name string `json:"name" authd:"label"`
	Meta
	Namespace string   `json:"namespace,omitzero"`
	Roles     []string `json:"roles,omitzero"`
	// Disabled refuses all of the user's credentials, and keeps everything else.
	Disabled bool `json:"disabled,omitzero" level:"2"`

	// Username is the name in Basic credentials, if it is not Name. Users may share one.
	Username     string        `json:"username,omitzero"`
	Password     *Password     `json:"password,omitzero"`
	PasswordHash schema.Secret `json:"password_hash,omitzero"`
	// Passwordless lets the user in by name alone, with an empty password.
	Passwordless bool         `json:"passwordless,omitzero"`
	Tokens       []Token      `json:"tokens,omitzero"`
	NamedTokens  []NamedToken `json:"named_tokens,omitzero" authd:"block=token" level:"2"`
	// HeaderValues are compared with the whole of a credential header, scheme included.
	HeaderValues []Token `json:"header_values,omitzero"`
	// MTLS says which verified client certificates are the user's.
	MTLS *Subject `json:"mtls,omitzero"`

	MaxConcurrentRequests uint32          `json:"max_concurrent_requests,omitzero"`
	QueueTimeout          schema.Duration `json:"queue_timeout,omitzero"`

	// MetricLabels are added to the metrics of the user's requests.
	MetricLabels map[string]string `json:"metric_labels,omitzero"`

	Forwarding
	IPFilter *IPFilter `json:"ip_filter,omitzero"`
	// Routes are tried first, in order. See OwnRoutes.
	Routes []Route `json:"routes,omitzero" authd:"block=route"`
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
		schema.Within("namespace", normaliseNamespace(&u.Namespace)),
		validateRoles("roles", u.Roles),
		schema.Within("username", validateUsername(u.Username)),
		u.normalisePassword(),
		u.validateNamedTokens(),
		schema.Within("mtls", u.MTLS.validate()),
		validateQueueTimeout(u.QueueTimeout),
		u.validateHeaders(),
		schema.Within("metric_labels", validateMetricLabels(u.MetricLabels)),
		u.validateRoutes(),
	)
}

var labelName = regexp.MustCompile(`^[a-zA-Z_][a-zA-Z0-9_]{0,63}$`)

func validateMetricLabels(labels map[string]string) error {
	const maxLabels = 16
	if len(labels) > maxLabels {
		return fmt.Errorf("there cannot be more than %d labels", maxLabels)
	}
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		if !labelName.MatchString(name) || strings.HasPrefix(name, "__") {
			return schema.Errorf(name, `a label's name holds letters, digits and "_", and starts with neither a digit nor "__"`)
		}
		if err := validateText(labels[name], maxNameSize); err != nil {
			return schema.Within(name, err)
		}
	}
	return nil
}

func (u *User) validateRoutes() error {
	named := map[string]bool{}
	for i := range u.Routes {
		route := &u.Routes[i]
		err := route.Validate()
		switch {
		case err != nil:
		case named[route.Name]:
			err = schema.Errorf("name", "this user has another route called %q", route.Name)
		case route.Priority != 0:
			err = schema.Errorf("priority", "a user's own routes are tried in the order written")
		case route.Match.Anonymous:
			err = schema.Within("match", schema.Errorf("anonymous", "a user's own route never sees an anonymous caller"))
		case !Within(u.Namespace, route.Namespace):
			err = schema.Errorf("namespace", "must be the user's namespace or one above it")
		}
		if err != nil {
			return schema.WithinItem("routes", i, err)
		}
		named[route.Name] = true
	}
	return nil
}

// OwnRoutes returns the user's routes with what they inherit filled in.
func (u *User) OwnRoutes() []Route {
	routes := slices.Clone(u.Routes)
	for i := range routes {
		routes[i].Namespace = cmp.Or(routes[i].Namespace, u.Namespace)
		routes[i].Forwarding = routes[i].withDefaultsFrom(u.Forwarding)
	}
	return routes
}

func validateUsername(name string) error {
	if strings.Contains(name, ":") {
		return errors.New(`a user name in Basic credentials cannot hold a ":"`)
	}
	return validateText(name, maxNameSize)
}

func (u *User) normalisePassword() error {
	if u.Password != nil && *u.Password == schema.Keep {
		u.Password = nil
		u.PasswordHash = cmp.Or(u.PasswordHash, schema.Keep)
	}
	hasHash := u.PasswordHash != "" && u.PasswordHash != schema.Keep
	switch {
	case u.Passwordless && (u.Password != nil || u.PasswordHash != ""):
		return schema.Errorf("passwordless", "a user with a password cannot be passwordless")
	case u.Password != nil && hasHash:
		return schema.Errorf("password", "give password or password_hash, not both")
	case u.Password != nil && *u.Password == "":
		return schema.Errorf("password", "a password cannot be empty; leave the field out, or set passwordless to let the user in by name alone")
	case u.Password != nil:
		return schema.Within("password", validateText(string(*u.Password), maxCredentialSize))
	case hasHash:
		return schema.Within("password_hash", password.Check(string(u.PasswordHash)))
	}
	return nil
}

func (u *User) checkNew() error {
	if u.PasswordHash == "" || u.PasswordHash == schema.Keep {
		return nil
	}
	return schema.Within("password_hash", password.CheckWhole(string(u.PasswordHash)))
}

func (u *User) seal(s *Sealer) {
	if u.Password != nil {
		u.PasswordHash = s.hash(u.Login(), *u.Password)
		u.Password = nil
	}
}

func (u *User) references() []reference {
	references := namespaceReference("namespace", u.Namespace)
	for i := range u.Routes {
		for _, r := range u.Routes[i].references() {
			references = append(references, reference{append([]string{"routes", strconv.Itoa(i)}, r.field...), r.target})
		}
	}
	return references
}

func (u *User) uniqueKeys() []uniqueKey {
	keys := slices.Concat(tokenUniqueKeys("tokens", u.Tokens), u.namedTokenUniqueKeys(), u.MTLS.uniqueKeys())
	for _, c := range tokenUniqueKeys("header_values", u.HeaderValues) {
		keys = append(keys, uniqueKey{c.field, "header\x00" + c.key, "one of these values already belongs to %q"})
	}
	if u.Passwordless || (u.PasswordHash != "" && u.PasswordHash != schema.Keep) {
		keys = append(keys, uniqueKey{
			"password", "basic\x00" + u.Login() + "\x00" + string(u.PasswordHash),
			"%q already has this user name and password",
		})
	}
	return keys
}
