package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Provider is an auth block of any type. All types share one set of names.
type Provider interface {
	Object
	// IdentityHeaders are those in which the provider tells a backend about the caller.
	IdentityHeaders() []HeaderName
}

// authMethod is a Provider that a route may list among its methods.
type authMethod interface {
	credentialSources() []Source
}

// kindMethod is the kind of a reference to an auth method. A route names a
// provider without its type, so an object of any of methodKinds satisfies it.
const kindMethod Kind = "auth"

// checkMethod reports why name cannot be one of a route's methods.
func (s *State) checkMethod(name string) error {
	if slices.ContainsFunc(methodKinds, func(kind Kind) bool { return s.Record(Ref{kind, name}) != nil }) {
		return nil
	}
	if s.Record(Ref{KindExternalAuth, name}) != nil {
		return fmt.Errorf("%q is an external service, which is not a method; write external = %q", name, name)
	}
	names := slices.Clone(builtinMethods)
	for _, kind := range methodKinds {
		names = append(names, s.Names(kind)...)
	}
	return fmt.Errorf("%q is not one of %s, nor the name of an auth block%s", name, strings.Join(builtinMethods, ", "), schema.Suggest(name, names))
}

// credentialSources returns the places that the policy names as carrying credentials.
func (s *State) credentialSources() (sources []Source) {
	for _, kind := range methodKinds {
		for record := range s.Records(kind) {
			sources = append(sources, record.Object.(authMethod).credentialSources()...)
		}
	}
	if config := Get[*ProxyConfig](s, ""); config != nil {
		for _, header := range config.CredentialHeaders {
			sources = append(sources, Source(InHeader+":"+string(header)))
		}
	}
	return sources
}

func validateProviderName(name string) error {
	if IsBuiltinMethod(strings.ToLower(name)) {
		return schema.Errorf("name", "%q is the name of a built-in method", name)
	}
	return schema.Within("name", ValidateName(name))
}

func providerUniqueKeys(name string) []uniqueKey {
	return []uniqueKey{{"name", "provider\x00" + name, "an auth block of another type is already called %q"}}
}

// Grants bounds the namespace and the roles that a provider may give its callers.
type Grants struct {
	// Namespace is where callers belong, unless the provider puts them below it.
	Namespace string `json:"namespace,omitzero"`
	// Roles are given to every caller.
	Roles []string `json:"roles,omitzero"`
	// AllowedRoles are those that the provider may add. AnyRole stands for all.
	AllowedRoles []string `json:"allowed_roles,omitzero"`
}

// AnyRole in AllowedRoles lets a provider grant whichever roles it likes.
const AnyRole = "*"

func (g *Grants) validate() error {
	return cmp.Or(
		schema.Within("namespace", normaliseNamespace(&g.Namespace)),
		validateRoles("roles", g.Roles),
		validateRoles("allowed_roles", g.AllowedRoles),
	)
}

// RolesOf returns the roles of a caller for whom the provider claims these.
func (g *Grants) RolesOf(claimed []string) []string {
	roles := slices.Clone(g.Roles)
	for _, role := range claimed {
		allowed := slices.Contains(g.AllowedRoles, role) || slices.Contains(g.AllowedRoles, AnyRole)
		if allowed && role != "" && validateRole(role) == nil && !slices.Contains(roles, role) {
			roles = append(roles, role)
		}
	}
	return roles
}

// Service says how to reach the server behind a provider.
type Service struct {
	// Timeout bounds each call, and is 5 s if it is not set.
	Timeout schema.Duration `json:"timeout,omitzero"`
	TLS     *BackendTLS     `json:"tls,omitzero"`
	// UseProxy calls the server through the HTTPS_PROXY or HTTP_PROXY of each node.
	UseProxy bool `json:"use_proxy,omitzero" level:"2"`
}

func (s *Service) serviceTLS() *BackendTLS { return s.TLS }

// ProviderTLS returns the tls block of each auth provider that has one, by the provider's name.
func ProviderTLS(s *State) map[string]*BackendTLS {
	blocks := map[string]*BackendTLS{}
	for _, kind := range providerKinds {
		for record := range s.Records(kind) {
			if service, calls := record.Object.(interface{ serviceTLS() *BackendTLS }); calls && service.serviceTLS() != nil {
				blocks[record.Object.ObjectName()] = service.serviceTLS()
			}
		}
	}
	return blocks
}

func (s *Service) validate() error { return schema.Within("tls", s.TLS.validate()) }

// validateServiceURL never quotes the URL, which may hold a password.
func validateServiceURL(field string, u URL, schemes ...string) error {
	if u == "" {
		return nil
	}
	schemes = append([]string{"http", "https"}, schemes...)
	parsed, err := url.Parse(string(u))
	if err != nil || len(u) > maxURLSize || !slices.Contains(schemes, parsed.Scheme) || parsed.Hostname() == "" {
		return schema.Errorf(field, "must be a URL that starts with %s:// and a host", strings.Join(schemes, "://, "))
	}
	return nil
}

// Source is a place in a request that may carry a credential, such as "header:X-Key".
type Source string

// The parts of a request that a Source can name.
const (
	InHeader = "header"
	InQuery  = "query"
	InCookie = "cookie"
)

var sourceParts = []string{InHeader, InQuery, InCookie}

// Parse implements schema.Parser.
func (s *Source) Parse(text string) error {
	part, name, _ := strings.Cut(text, ":")
	part = strings.ToLower(strings.TrimSpace(part))
	name = strings.TrimSpace(name)
	var err error
	switch {
	case name == "" || !slices.Contains(sourceParts, part):
		return fmt.Errorf(`%.80q is not a source; write "header:NAME", "query:NAME" or "cookie:NAME"`, text)
	case part == InHeader:
		err = validateHeaderName(name)
		name = http.CanonicalHeaderKey(name)
	case part == InCookie && validateHeaderName(name) != nil:
		err = fmt.Errorf("%.80q is not the name of a cookie", name)
	default:
		err = validateText(name, maxNameSize)
	}
	*s = Source(part + ":" + name)
	return err
}

// Split returns the part of the request, and the name within it.
func (s Source) Split() (part, name string) {
	part, name, _ = strings.Cut(string(s), ":")
	return part, name
}

// validateIdentityHeader takes an empty name for none.
func validateIdentityHeader(name HeaderName) error {
	if name == "Host" || slices.Contains(framingHeaders, string(name)) {
		return errors.New("authd sets this header itself, for each connection")
	}
	return nil
}

func validateScopes(scopes []string) error {
	// These are the characters of RFC 6749, which need no escape in a challenge.
	invalid := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }
	for i, scope := range scopes {
		if scope == "" || len(scope) > maxNameSize || strings.ContainsFunc(scope, invalid) {
			return schema.WithinItem("scopes", i, fmt.Errorf("%.80q is not a scope; give several scopes as a list", scope))
		}
	}
	return nil
}
