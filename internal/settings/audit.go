package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/observe/netsink"
	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// AuditDevice is one destination of the audit log.
type AuditDevice struct {
	Type AuditType `json:"type" authd:"label"`
	Name string    `json:"name" authd:"label"`
	// ProxiedRequests asks for an entry for every proxied request.
	ProxiedRequests bool        `json:"proxied_requests,omitzero"`
	SpoolSize       schema.Size `json:"spool_size,omitzero"`
	OnFull          OnFull      `json:"on_full,omitzero"`
	// Events, unless it is empty, lists the only events that the device gets.
	Events []AuditEvent `json:"events,omitzero"`
	// SkipScrapes leaves out the calls that read the metrics with a valid token.
	SkipScrapes bool `json:"skip_scrapes,omitzero"`
	// MaxEntrySize bounds a line, together with its syslog header. A longer entry is shortened.
	MaxEntrySize schema.Size `json:"max_entry_size,omitzero"`

	Path     schema.Path `json:"path,omitzero"`
	MaxSize  schema.Size `json:"max_size,omitzero"`
	MaxFiles uint16      `json:"max_files,omitzero"`

	Network  netsink.Network `json:"network,omitzero"`
	Address  string          `json:"address,omitzero"`
	Facility syslog.Facility `json:"facility,omitzero"`
	Tag      string          `json:"tag,omitzero"`

	URL     policy.URL               `json:"url,omitzero"`
	Format  AuditFormat              `json:"format,omitzero"`
	Headers map[string]schema.Secret `json:"headers,omitzero"`
	Gzip    bool                     `json:"gzip,omitzero"`

	Timeout schema.Duration `json:"timeout,omitzero"`
	TLS     *ClientTLS      `json:"tls,omitzero"`
}

// AuditType is the kind of an AuditDevice.
type AuditType string

// Choices implements schema.Enum.
func (AuditType) Choices() []string { return []string{"file", "socket", "syslog", "http"} }

// AuditEvent is the event of an entry.
type AuditEvent string

const proxiedEvent AuditEvent = "proxied"

// Choices implements schema.Enum.
func (AuditEvent) Choices() []string {
	return []string{"admin", "policy_change", "auth_failure", "block_started", "quota_refusal", "quota_threshold", string(proxiedEvent)}
}

// AuditsEveryRequest reports whether the device gets an entry for each proxied request.
func (d *AuditDevice) AuditsEveryRequest() bool {
	return d.ProxiedRequests || slices.Contains(d.Events, proxiedEvent)
}

// AuditFormat is the protocol of an "http" device. Empty means "ndjson".
type AuditFormat string

// Choices implements schema.Enum.
func (AuditFormat) Choices() []string {
	return []string{"ndjson", "splunk", "loki", "elasticsearch", "otlp"}
}

// MaxAuditEntrySize is the largest max_entry_size, and the default where the sink needs no smaller one.
const MaxAuditEntrySize = 1 << 20

// OnFull is what a device does when its spool has no room.
type OnFull string

// Choices implements schema.Enum.
func (OnFull) Choices() []string { return []string{"drop", "refuse"} }

// auditFields lists the fields that each type of device adds to those that all have.
var auditFields = map[AuditType][]string{
	"file":   {"path", "max_size", "max_files"},
	"socket": {"network", "address", "timeout", "tls"},
	"syslog": {"network", "address", "timeout", "tls", "facility", "tag"},
	"http":   {"url", "format", "headers", "gzip", "timeout", "tls"},
}

func (d *AuditDevice) validate() error {
	const (
		minSpoolSize = 4 << 10
		minEntrySize = 2 << 10
	)
	if d.Type == "" {
		return schema.Errorf("type", "must be one of %s", strings.Join(d.Type.Choices(), ", "))
	}
	allowed := append([]string{"type", "name", "proxied_requests", "spool_size", "on_full", "events", "skip_scrapes", "max_entry_size"}, auditFields[d.Type]...)
	for _, field := range schema.Encode(d, schema.ForFile).Fields {
		if !slices.Contains(allowed, field.Name) {
			return schema.Errorf(field.Name, "has no meaning for a device of type %q", d.Type)
		}
	}
	if slices.Contains(d.Events, "") {
		return schema.Errorf("events", "an event needs a name")
	}
	if d.ProxiedRequests && len(d.Events) > 0 && !slices.Contains(d.Events, proxiedEvent) {
		return schema.Errorf("events", "must list %q, since proxied_requests is set", proxiedEvent)
	}
	if d.SpoolSize != 0 && d.SpoolSize < minSpoolSize {
		return schema.Errorf("spool_size", "must be at least 4KiB")
	}
	if d.MaxEntrySize != 0 && (d.MaxEntrySize < minEntrySize || d.MaxEntrySize > MaxAuditEntrySize) {
		return schema.Errorf("max_entry_size", "must be between 2KiB and 1MiB")
	}
	return cmp.Or(schema.Within("name", policy.ValidateName(d.Name)), d.validateDestination(), schema.Within("tls", d.TLS.validate()))
}

func (d *AuditDevice) validateDestination() error {
	switch {
	case d.Type == "http":
		return d.validateHTTP()
	case d.Type != "file":
		return d.validateSocket()
	case d.Path == "":
		return schema.Errorf("path", "this field is required")
	case d.MaxFiles != 0 && d.MaxSize == 0:
		return schema.Errorf("max_files", "needs max_size")
	}
	return nil
}

// validateSocket also fills in the defaults of Network and Address.
func (d *AuditDevice) validateSocket() error {
	if d.Type == "syslog" && d.Address == "" && d.Network == "" {
		d.Network = "unixgram"
		d.Address = syslog.LocalSocket
	}
	switch {
	case d.Network != "":
	case d.TLS != nil:
		d.Network = "tls"
	case strings.HasPrefix(d.Address, "/"):
		d.Network = "unix"
	default:
		d.Network = "tcp"
	}
	switch {
	case d.Address == "":
		return schema.Errorf("address", "this field is required")
	case d.TLS != nil && d.Network != "tls":
		return schema.Errorf("tls", `needs network = "tls"`)
	case !d.Network.IsUnix():
		if err := validateHostPort(d.Address); err != nil {
			return schema.Within("address", err)
		}
	case !strings.HasPrefix(d.Address, "/"):
		return schema.Errorf("address", "give the socket's absolute path")
	}
	return schema.Within("tag", syslog.ValidateTag(d.Tag))
}

func (d *AuditDevice) validateHTTP() error {
	parsed, err := url.Parse(string(d.URL))
	switch {
	case err != nil || parsed.Host == "" || (parsed.Scheme != "http" && parsed.Scheme != "https"):
		return schema.Errorf("url", `give a URL that starts with "http://" or "https://" and a host`)
	case d.TLS != nil && parsed.Scheme != "https":
		return schema.Errorf("tls", `needs a URL that starts with "https://"`)
	}
	for name, value := range d.Headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(string(value)) {
			return schema.Within("headers", schema.Within(name, errors.New("the name or the value is not a valid header")))
		}
	}
	return nil
}

func validateAuditDevices(devices []AuditDevice) error {
	for i := range devices {
		d := &devices[i]
		err := d.validate()
		for _, earlier := range devices[:i] {
			if err == nil && d.Path != "" && d.Path == earlier.Path {
				err = schema.Within("path", fmt.Errorf("the device %q writes to this file too", earlier.Name))
			}
		}
		if err != nil {
			return schema.WithinItem("audit", i, err)
		}
	}
	return nil
}
