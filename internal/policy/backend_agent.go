package policy

import (
	"cmp"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// AgentCheck asks a program on each server's host for the server's weight and state.
type AgentCheck struct {
	Port     uint16          `json:"port" authd:"required" level:"2"`
	Interval schema.Duration `json:"interval,omitzero" level:"2"`
	Timeout  schema.Duration `json:"timeout,omitzero" level:"2"`
	Send     string          `json:"send,omitzero" level:"2"`
}

func (a AgentCheck) withDefaults() *AgentCheck {
	a.Interval = cmp.Or(a.Interval, schema.Duration(2*time.Second))
	a.Timeout = cmp.Or(a.Timeout, max(a.Interval, schema.Duration(time.Second)))
	return &a
}

func (a *AgentCheck) validate() error {
	switch {
	case a == nil:
		return nil
	case a.Port == 0:
		return schema.Errorf("port", "must be from 1 to 65535")
	case len(a.Send) > maxCheckText:
		return schema.Errorf("send", "cannot be longer than %d bytes", maxCheckText)
	}
	return validateProbeInterval("interval", a.Interval)
}
