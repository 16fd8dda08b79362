package settings

import (
	"cmp"
	"errors"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Tracing sends spans to an OTLP collector. The OTEL_* variables fill in the fields that it leaves out.
type Tracing struct {
	Endpoint policy.URL               `json:"endpoint,omitzero"`
	Protocol TracingProtocol          `json:"protocol,omitzero"`
	Headers  map[string]schema.Secret `json:"headers,omitzero"`
	Gzip     *bool                    `json:"gzip,omitzero"`
	// Timeout bounds the sending of one batch, with its retries.
	Timeout schema.Duration `json:"timeout,omitzero"`
	TLS     *ClientTLS      `json:"tls,omitzero"`

	// SampleRatio is the share of requests that are recorded, of those that no trusted proxy has decided about.
	SampleRatio *float64 `json:"sample_ratio,omitzero"`
	// ParentBased lets trusted proxies decide. It is on unless it is set to false.
	ParentBased *bool `json:"parent_based,omitzero"`

	ServiceName        string            `json:"service_name,omitzero"`
	ResourceAttributes map[string]string `json:"resource_attributes,omitzero"`
}

// TracingProtocol is a transport of OTLP, by OpenTelemetry's name for it.
type TracingProtocol string

// The protocols.
const (
	TracingOverHTTP TracingProtocol = "http/protobuf"
	TracingOverGRPC TracingProtocol = "grpc"
)

// Choices implements schema.Enum.
func (TracingProtocol) Choices() []string {
	return []string{string(TracingOverHTTP), string(TracingOverGRPC)}
}

// Validate checks the fields that are set. t may be nil.
func (t *Tracing) Validate() error {
	if t == nil {
		return nil
	}
	if ratio := t.SampleRatio; ratio != nil && !(*ratio >= 0 && *ratio <= 1) {
		return schema.Errorf("sample_ratio", "must be between 0 and 1")
	}
	if _, unnamed := t.ResourceAttributes[""]; unnamed {
		return schema.Errorf("resource_attributes", "an attribute needs a name")
	}
	for name, value := range t.Headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(string(value)) {
			return schema.Within("headers", schema.Within(name, errors.New("the name or the value is not a valid header")))
		}
	}
	return cmp.Or(t.validateEndpoint(), schema.Within("tls", t.TLS.validate()))
}

func (t *Tracing) validateEndpoint() error {
	if t.Endpoint == "" {
		return nil
	}
	parsed, err := url.Parse(string(t.Endpoint))
	switch {
	case err != nil || parsed.Hostname() == "" || (parsed.Scheme != "http" && parsed.Scheme != "https"):
		return schema.Errorf("endpoint", `give a URL that starts with "http://" or "https://" and a host`)
	case parsed.User != nil || parsed.RawQuery != "":
		return schema.Errorf("endpoint", "cannot have a user or a query; put credentials in headers")
	case t.Protocol == TracingOverGRPC && strings.Trim(parsed.Path, "/") != "":
		return schema.Errorf("endpoint", "cannot have a path, since the protocol is gRPC")
	case t.TLS != nil && parsed.Scheme != "https":
		return schema.Errorf("tls", `needs an endpoint that starts with "https://"`)
	}
	return nil
}
