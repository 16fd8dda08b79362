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

// ExternalAuth leaves the decision on each request to another service.
type ExternalAuth struct {
	Name string `json:"name" authd:"label"`
	Meta
	// URL starts with http, https, grpc or grpcs.
	URL      URL         `json:"url" authd:"required"`
	Method   CheckMethod `json:"method,omitzero"`
	FailOpen bool        `json:"fail_open,omitzero"`
	// An empty HeadersToSend or HeadersToInject means every header.
	HeadersToSend   []HeaderName `json:"headers_to_send,omitzero"`
	HeadersToInject []HeaderName `json:"headers_to_inject,omitzero"`
	// HeadersToClient are copied from a response that allows the request to the client's response.
	HeadersToClient []HeaderName `json:"headers_to_client,omitzero" level:"2"`
	// FailureStatuses count as an outage of the service, and not as a denial.
	FailureStatuses []uint16 `json:"failure_statuses,omitzero" level:"2"`
	// SignInURL is where a browser is sent when the service answers 401.
	SignInURL URL `json:"sign_in_url,omitzero" level:"2"`
	// CacheTTL is how long an answer that allows a request is reused. With zero, every request asks the service.
	CacheTTL schema.Duration `json:"cache_ttl,omitzero"`

	// These response headers carry the caller's name, roles and namespace. They
	// are read only if no auth method has identified the caller.
	NameHeader      HeaderName `json:"name_header,omitzero"`
	RolesHeader     HeaderName `json:"roles_header,omitzero"`
	NamespaceHeader HeaderName `json:"namespace_header,omitzero"`
	Grants
	Service
}

// CheckMethod is how an HTTP service is asked: by POST with JSON, the default, or by GET with X-Forwarded headers.
type CheckMethod string

// Choices implements schema.Enum.
func (CheckMethod) Choices() []string { return []string{http.MethodPost, http.MethodGet} }

// Kind implements Object.
func (*ExternalAuth) Kind() Kind { return KindExternalAuth }

// ObjectName implements Object.
func (e *ExternalAuth) ObjectName() string { return e.Name }

// IdentityHeaders implements Provider.
func (e *ExternalAuth) IdentityHeaders() []HeaderName {
	return append(givenHeaders(e.NameHeader, e.RolesHeader, e.NamespaceHeader), e.HeadersToInject...)
}

// Validate implements Object.
func (e *ExternalAuth) Validate() error {
	grants := e.RolesHeader != "" || e.NamespaceHeader != "" || e.Namespace != "" || len(e.Roles) > 0 || len(e.AllowedRoles) > 0
	switch {
	case slices.Contains(e.HeadersToSend, ""):
		return schema.Errorf("headers_to_send", "a header needs a name")
	case slices.Contains(e.HeadersToInject, ""):
		return schema.Errorf("headers_to_inject", "a header needs a name")
	case grants && e.NameHeader == "":
		return schema.Errorf("name_header", "a caller needs a name before it can have roles or a namespace")
	case (e.RolesHeader != "") != (len(e.AllowedRoles) > 0):
		return schema.Errorf("roles_header", `goes with allowed_roles, the roles that this provider may grant, or ["*"] for any`)
	}
	for i, name := range e.HeadersToInject {
		if err := validateIdentityHeader(name); err != nil {
			return schema.WithinItem("headers_to_inject", i, err)
		}
	}
	for i, name := range e.HeadersToClient {
		if name == "" || validateIdentityHeader(name) != nil || strings.HasPrefix(string(name), "Content-") {
			return schema.WithinItem("headers_to_client", i, fmt.Errorf("%q cannot be added to another response", name))
		}
	}
	for i, status := range e.FailureStatuses {
		if status < 500 || status > 599 {
			return schema.WithinItem("failure_statuses", i, errors.New("must be from 500 to 599, since a client can cause any other status"))
		}
	}
	return cmp.Or(
		validateProviderName(e.Name),
		e.validateSignInURL(),
		e.validateURL(),
		schema.Within("name_header", validateIdentityHeader(e.NameHeader)),
		schema.Within("roles_header", validateIdentityHeader(e.RolesHeader)),
		schema.Within("namespace_header", validateIdentityHeader(e.NamespaceHeader)),
		e.Grants.validate(), e.Service.validate(),
	)
}

func (e *ExternalAuth) validateSignInURL() error {
	text := string(e.SignInURL)
	parsed, err := url.Parse(text)
	switch {
	case err == nil && parsed.User != nil:
		return schema.Errorf("sign_in_url", "cannot hold a user name or a password, since browsers are sent to it")
	case err == nil && strings.HasPrefix(text, "/") && parsed.Host == "" && len(text) <= maxURLSize:
		return nil
	}
	return validateServiceURL("sign_in_url", e.SignInURL)
}

func (e *ExternalAuth) validateURL() error {
	if e.URL == "" {
		return schema.Errorf("url", "this field is required")
	}
	if err := validateServiceURL("url", e.URL, "grpc", "grpcs"); err != nil {
		return err
	}
	parsed, _ := url.Parse(string(e.URL)) // it has just been checked
	switch grpc := strings.HasPrefix(parsed.Scheme, "grpc"); {
	case parsed.Scheme == "http" && e.TLS != nil:
		return schema.Errorf("tls", `needs a URL that starts with "https://"`)
	case grpc && e.Method != "":
		return schema.Errorf("method", "is only for a service that speaks HTTP")
	case grpc && (parsed.Port() == "" || strings.Trim(parsed.Path, "/") != "" || parsed.RawQuery != ""):
		return schema.Errorf("url", `a gRPC service has a host and a port and no more, as in "grpc://10.0.2.1:50051"`)
	}
	return nil
}

func (e *ExternalAuth) uniqueKeys() []uniqueKey { return providerUniqueKeys(e.Name) }

func (e *ExternalAuth) references() []reference { return namespaceReference("namespace", e.Namespace) }
