package api

import (
	"maps"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

func TestEnablingADiscoveredServerChangesNoOther(t *testing.T) {
	servers := []traffic.ServerStatus{{Name: "a", Origin: "host"}, {Name: "b", Origin: "host"}, {Name: "c", Origin: "host"}, {Name: "listed"}}
	overrides := &policy.BackendOverride{Servers: []policy.ServerOverride{{Server: "host", Mode: policy.Draining}, {Server: "c", Mode: policy.Disabled}}}
	for name, want := range map[string]map[string]policy.Mode{
		"a":      {"a": "", "host": "", "b": policy.Draining},
		"host":   {"host": "", "a": "", "b": "", "c": ""},
		"listed": {"listed": ""},
	} {
		if got := new(call).modesToEnable(overrides, servers, []string{name}); !maps.Equal(got, want) {
			t.Errorf("enabling %s sets %v, want %v", name, got, want)
		}
	}
}
