package settings

import (
	"cmp"
	"errors"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/logline"
	"github.com/authd-proxy/authd/internal/observe/netsink"
	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// AccessLog writes a line for each proxied request.
type AccessLog struct {
	// Path is a file, "stdout" or "stderr". It is "stdout" if neither it nor Syslog is set.
	Path   schema.Path `json:"path,omitzero"`
	Syslog *Syslog     `json:"syslog,omitzero"`
	// Template is the format of a line. If it is empty, lines are JSON.
	Template               string              `json:"template,omitzero"`
	CaptureRequestHeaders  []policy.HeaderName `json:"capture_request_headers,omitzero"`
	CaptureResponseHeaders []policy.HeaderName `json:"capture_response_headers,omitzero"`
	// SkipStatuses are the response statuses that are not logged.
	SkipStatuses []uint16 `json:"skip_statuses,omitzero"`
}

// Syslog is a syslog daemon. Its fields are those of an audit device.
type Syslog struct {
	Network  netsink.Network `json:"network,omitzero"`
	Address  string          `json:"address,omitzero"`
	Facility syslog.Facility `json:"facility,omitzero"`
	Tag      string          `json:"tag,omitzero"`
	TLS      *ClientTLS      `json:"tls,omitzero"`
}

// Format compiles the template, or the JSON format if there is none.
func (l *AccessLog) Format() (*logline.Format, error) {
	if l.Template == "" {
		return logline.JSON(l.CaptureRequestHeaders, l.CaptureResponseHeaders), nil
	}
	return logline.Parse(l.Template)
}

func (l *AccessLog) validate(audit []AuditDevice) error {
	const maxCaptures = 32
	if l == nil {
		return nil
	}
	captures := slices.Concat(l.CaptureRequestHeaders, l.CaptureResponseHeaders)
	sharesFile := func(d AuditDevice) bool {
		return d.Path == l.Path && !slices.Contains([]schema.Path{"", "stdout", "stderr"}, d.Path)
	}
	switch {
	case l.Path != "" && l.Syslog != nil:
		return schema.Errorf("path", "give path or syslog, not both")
	case slices.ContainsFunc(audit, sharesFile):
		return schema.Errorf("path", "an audit device writes to this file too")
	case l.Template != "" && len(captures) > 0:
		return schema.Errorf("template", "a template captures headers by itself, with {{header:NAME}} and {{response_header:NAME}}")
	case slices.ContainsFunc(l.SkipStatuses, func(status uint16) bool { return status < 100 || status > 599 }):
		return schema.Errorf("skip_statuses", "a status is between 100 and 599")
	case len(captures) > maxCaptures || slices.Contains(captures, ""):
		return errors.New("at most 32 headers can be captured, and each needs a name")
	}
	_, err := l.Format()
	return cmp.Or(schema.Within("template", err), schema.Within("syslog", l.Syslog.validate()))
}

// validate also fills in the defaults of Network and Address, by the rules of an audit device.
func (s *Syslog) validate() error {
	if s == nil {
		return nil
	}
	device := AuditDevice{Type: "syslog", Network: s.Network, Address: s.Address, Tag: s.Tag, TLS: s.TLS}
	err := device.validateSocket()
	s.Network = device.Network
	s.Address = device.Address
	return cmp.Or(err, schema.Within("tls", s.TLS.validate()))
}
