package policy

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

// HealthCheck probes each server: by HTTP if it has a Path, and else by connecting.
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
}

func (h HealthCheck) withDefaults() *HealthCheck {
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
	_, pathErr := url.ParseRequestURI(h.Path)
	switch {
	case h.Path == "" && (h.Method != "" || h.Host != "" || h.ExpectBody != "" || len(h.ExpectStatus) > 0):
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
	return cmp.Or(validateProbeInterval("interval", h.Interval), validateStatusCodes("expect_status", h.ExpectStatus))
}
