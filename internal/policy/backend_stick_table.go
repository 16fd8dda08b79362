package policy

import (
	"cmp"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

// StickTable keeps each client on its server by remembering an address, a header or a cookie.
type StickTable struct {
	On         string          `json:"on" authd:"required" level:"2"`
	MaxEntries uint32          `json:"max_entries,omitzero" level:"2"`
	MaxAge     schema.Duration `json:"max_age,omitzero" level:"2"`
}

const maxStickEntries = 10_000_000

func (t StickTable) withDefaults() *StickTable {
	t.MaxEntries = cmp.Or(t.MaxEntries, 100_000)
	t.MaxAge = cmp.Or(t.MaxAge, schema.Duration(30*time.Minute))
	return &t
}

func (t *StickTable) validate() error {
	if t == nil {
		return nil
	}
	source, name, _ := strings.Cut(t.On, ":")
	named := (source == "header" || source == "cookie") && httpguts.ValidHeaderFieldName(name) && len(name) <= maxNameSize
	switch {
	case t.On != "ip" && !named:
		return schema.Errorf("on", "%.80q is not one of ip, header:NAME, cookie:NAME", t.On)
	case t.MaxEntries > maxStickEntries:
		return schema.Errorf("max_entries", "cannot be more than %d", maxStickEntries)
	}
	return nil
}
