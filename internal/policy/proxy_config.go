package policy

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/schema"
)

// ProxyConfig holds the settings that all routes share.
type ProxyConfig struct {
	Meta
	// CredentialHeaders are read, in order, in place of Authorization.
	CredentialHeaders []HeaderName `json:"credential_headers,omitzero"`
	// MissingRouteStatus is 404 if it is not set.
	MissingRouteStatus uint16       `json:"missing_route_status,omitzero"`
	ForwardedFor       ForwardedFor `json:"forwarded_for,omitzero"`
	PathCase           PathCase     `json:"path_case,omitzero" level:"2"`
	// DumpRequestOnErrors is the default for routes and users that do not set it.
	DumpRequestOnErrors bool      `json:"dump_request_on_errors,omitzero"`
	IPFilter            *IPFilter `json:"ip_filter,omitzero"`
	// AnonymousMetricLabels are added to the metrics of anonymous callers' requests.
	AnonymousMetricLabels map[string]string `json:"anonymous_metric_labels,omitzero"`

	// MaxTarpitted bounds the requests that tarpit rules hold on one node.
	MaxTarpitted *uint32    `json:"max_tarpitted,omitzero"`
	RequestID    *RequestID `json:"request_id,omitzero"`
	// HistoryRevisions is how many revisions are kept. Zero keeps none.
	HistoryRevisions *uint32 `json:"history_revisions,omitzero" level:"2"`
	Responses
}

// ForwardedFor says whose X-Forwarded headers reach a backend.
type ForwardedFor string

// The choices. The default is to believe trusted proxies.
const (
	ForwardTrusted ForwardedFor = "trusted"
	ForwardAppend  ForwardedFor = "append"
	ForwardReplace ForwardedFor = "replace"
)

// Choices implements schema.Enum.
func (ForwardedFor) Choices() []string {
	return []string{string(ForwardTrusted), string(ForwardAppend), string(ForwardReplace)}
}

// PathCase says whether routes, quotas and rules tell "/Admin" from "/admin".
type PathCase string

// The choices. The default is to tell them apart.
const (
	PathSensitive   PathCase = "sensitive"
	PathInsensitive PathCase = "insensitive"
)

// Choices implements schema.Enum.
func (PathCase) Choices() []string { return []string{string(PathSensitive), string(PathInsensitive)} }

// Kind implements Object.
func (*ProxyConfig) Kind() Kind { return KindProxyConfig }

// ObjectName implements Object.
func (*ProxyConfig) ObjectName() string { return "" }

// Validate implements Object.
func (c *ProxyConfig) Validate() error {
	const maxCredentialHeaders = 8
	status := int(c.MissingRouteStatus)
	switch {
	case status != 0 && (status < http.StatusBadRequest || status > 599 || status == http.StatusTooManyRequests):
		return schema.Errorf("missing_route_status", "must be between 400 and 599, and not 429")
	case slices.Contains(c.CredentialHeaders, ""):
		return schema.Errorf("credential_headers", "a header needs a name")
	case len(c.CredentialHeaders) > maxCredentialHeaders:
		return schema.Errorf("credential_headers", "cannot hold more than %d headers", maxCredentialHeaders)
	}
	return cmp.Or(
		schema.Within("anonymous_metric_labels", validateMetricLabels(c.AnonymousMetricLabels)),
		schema.Within("request_id", c.RequestID.validate()),
		c.validateResponses(),
	)
}
