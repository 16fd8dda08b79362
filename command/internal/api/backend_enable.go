package api

import (
	"fmt"
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

func enableServer(c *call) (*reply, error) {
	in, err := input[serverRequest](c)
	if err != nil {
		return nil, err
	}
	_, err = c.changeServers(in.Server, func(state *policy.State, backend string, names []string) (policy.Change, error) {
		modes := c.modesToEnable(state.OverridesOf(backend), c.server.localBackend(backend).Servers, names)
		return state.OverrideServers(backend, slices.Collect(maps.Keys(modes)), func(o *policy.ServerOverride) { o.Mode = modes[o.Server] })
	})
	if err != nil || len(c.warnings) == 0 {
		return nil, err
	}
	return data[*struct{}](c, nil)
}

// modesToEnable returns, by server, the modes that put the named servers in service and leave the others as they are.
//
// A discovered server takes the mode of its host name unless it has one of its own. So to enable a host name, its
// servers lose their modes too. To enable one server, its host name's mode moves to the other servers of that name.
func (c *call) modesToEnable(overrides *policy.BackendOverride, servers []traffic.ServerStatus, names []string) map[string]policy.Mode {
	modes := map[string]policy.Mode{}
	for _, name := range names {
		modes[name] = ""
	}
	c.warnings = nil
	for _, server := range servers {
		host := server.Origin
		_, isCleared := modes[host]
		if host == "" || isCleared || !slices.Contains(names, server.Name) || overrides.Of(host).Mode == "" {
			continue
		}
		modes[host] = ""
		const format = "%s was %s as a whole; its other servers stay so, but one that is discovered later will be in service"
		c.warnings = append(c.warnings, fmt.Sprintf(format, host, overrides.Of(host).Mode))
	}
	for _, server := range servers {
		_, hostIsCleared := modes[server.Origin]
		switch {
		case !hostIsCleared || slices.Contains(names, server.Name):
		case slices.Contains(names, server.Origin):
			modes[server.Name] = ""
		case overrides.Of(server.Name).Mode == "":
			modes[server.Name] = overrides.Of(server.Origin).Mode
		}
	}
	return modes
}
