package policy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

// HealthCheck probes each server: by HTTP if it has a Path, in a Protocol, by a script of Steps, or else by
// connecting. With Track it probes nothing, and follows the checks of another backend.
type HealthCheck struct {
	Path         string          `json:"path,omitzero"`
	Method       string          `json:"method,omitzero"`
	Host         string          `json:"host,omitzero"`
	Port         uint16          `json:"port,omitzero"`
	Interval     schema.Duration `json:"interval,omitzero"`
	Timeout      schema.Duration `json:"timeout,omitzero"`
	Rise         uint16          `json:"rise,omitzero"`
	Fall         uint16          `json:"fall,omitzero"`
	ExpectStatus []int           `json:"expect_status,omitzero"`
	ExpectBody   string          `json:"expect_body,omitzero"`

	Protocol     CheckProtocol `json:"protocol,omitzero" level:"2"`
	User         string        `json:"user,omitzero" level:"2"`
	Password     schema.Secret `json:"password,omitzero" level:"2"`
	Track        string        `json:"track,omitzero" level:"2"`
	OnMarkedDown OnMarkedDown  `json:"on_marked_down,omitzero" level:"2"`
	Steps        []CheckStep   `json:"steps,omitzero" authd:"block=step" level:"2"`
}

// OnMarkedDown says what becomes of a server's open requests, tunnels and TCP connections when it is marked down.
type OnMarkedDown string

// The choices.
const (
	KeepWhenMarkedDown  OnMarkedDown = "keep"
	CloseWhenMarkedDown OnMarkedDown = "close"
)

// Choices implements schema.Enum.
func (OnMarkedDown) Choices() []string {
	return []string{string(KeepWhenMarkedDown), string(CloseWhenMarkedDown)}
}

func (h HealthCheck) withDefaults() *HealthCheck {
	if h.Track != "" {
		return &h
	}
	h.Interval = cmp.Or(h.Interval, schema.Duration(2*time.Second))
	h.Timeout = cmp.Or(h.Timeout, max(h.Interval, schema.Duration(time.Second)))
	h.Rise = cmp.Or(h.Rise, 2)
	h.Fall = cmp.Or(h.Fall, 3)
	return &h
}

func (h *HealthCheck) validate() error {
	if h == nil {
		return nil
	}
	h.Method = strings.ToUpper(h.Method)
	// The default is not stored, so that it needs no higher feature level.
	if h.OnMarkedDown == KeepWhenMarkedDown {
		h.OnMarkedDown = ""
	}
	if len(h.Steps) == 0 {
		h.Steps = nil
	}
	_, pathErr := url.ParseRequestURI(h.Path)
	switch {
	case countSet(h.Path != "", h.Protocol != "", h.Steps != nil, h.Track != "") > 1:
		return errors.New("a check takes only one of path, protocol, track and step blocks")
	case h.Path == "" && (h.Method != "" || (h.Host != "" && h.Protocol != CheckSMTP) || h.ExpectBody != "" || len(h.ExpectStatus) > 0):
		return schema.Errorf("path", "an HTTP check needs a path; without one, the check only connects")
	case h.Path != "" && (h.Path[0] != '/' || pathErr != nil || strings.Contains(h.Path, " ")):
		return schema.Errorf("path", `must start with "/" and be escaped as in a URL`)
	case h.Method != "" && !httpguts.ValidHeaderFieldName(h.Method):
		return schema.Errorf("method", "%.80q is not an HTTP method", h.Method)
	case h.Method == http.MethodHead && h.ExpectBody != "":
		return schema.Errorf("expect_body", "the response to HEAD has no body")
	case !httpguts.ValidHostHeader(h.Host):
		return schema.Errorf("host", "%.80q is not a host", h.Host)
	}
	return cmp.Or(validateProbeInterval("interval", h.Interval), validateStatusCodes("expect_status", h.ExpectStatus), h.validateLogin(), h.validateScript())
}
