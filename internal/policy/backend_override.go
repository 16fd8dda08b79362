package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// BackendOverride holds what operators have set for a backend's servers at run
// time. Files cannot hold it, so a reload leaves it alone.
type BackendOverride struct {
	// Name is the backend's.
	Name    string           `json:"name" authd:"label"`
	Servers []ServerOverride `json:"servers,omitzero"`
}

// ServerOverride is what has been set for one server.
type ServerOverride struct {
	Server string  `json:"server" authd:"label"`
	Mode   Mode    `json:"mode,omitzero"`
	Weight *uint16 `json:"weight,omitzero"`
	// Address is that of a server block, so that the override still finds the server under another name.
	Address string `json:"address,omitzero" level:"2"`
}

// Mode says which requests a server may get. The empty Mode allows all.
type Mode string

// The modes.
const (
	// Draining servers get only the clients that a sticky cookie ties to them.
	Draining Mode = "draining"
	// Disabled servers get nothing.
	Disabled Mode = "disabled"
)

// Choices implements schema.Enum.
func (Mode) Choices() []string { return []string{string(Draining), string(Disabled)} }

// Kind implements Object.
func (*BackendOverride) Kind() Kind { return KindBackendOverride }

// ObjectName implements Object.
func (o *BackendOverride) ObjectName() string { return o.Name }

// Validate implements Object.
func (o *BackendOverride) Validate() error {
	if len(o.Servers) > MaxServers {
		return fmt.Errorf("no more than %d servers can be overridden", MaxServers)
	}
	for i, server := range o.Servers {
		if err := validateText(server.Server, 2*maxNameSize); err != nil {
			return schema.WithinItem("servers", i, err)
		}
	}
	return schema.Within("name", ValidateName(o.Name))
}

func (o *BackendOverride) references() []reference {
	return []reference{{[]string{"name"}, Ref{KindBackend, o.Name}}}
}

// Of returns what has been set for a server. o may be nil.
func (o *BackendOverride) Of(server string) ServerOverride {
	if o != nil {
		for _, override := range o.Servers {
			if override.Server == server {
				return override
			}
		}
	}
	return ServerOverride{Server: server}
}

// Following returns o with each override under the name that its server has in b now. A server's
// name changes when it moves between urls and a server block. o may be nil.
func (o *BackendOverride) Following(b *Backend) *BackendOverride {
	if o == nil || b == nil {
		return o
	}
	named := map[string]bool{}
	overridden := map[string]bool{}
	for _, override := range o.Servers {
		overridden[override.Server] = true
	}
	// heirs holds, by address, a server that has no override of its own.
	heirs := map[string]string{}
	for _, member := range slices.Backward(b.Members()) {
		named[member.Name] = true
		if !overridden[member.Name] {
			heirs[member.URL.Location().Address] = member.Name
		}
	}
	followed := &BackendOverride{Name: o.Name, Servers: slices.Clone(o.Servers)}
	for i, override := range o.Servers {
		address := cmp.Or(override.Address, override.Server)
		if heir := heirs[address]; heir != "" && !named[override.Server] {
			followed.Servers[i].Server = heir
			delete(heirs, address)
		}
	}
	return followed
}

// OverridesOf returns what has been set for a backend's servers, under their present names, or nil.
func (s *State) OverridesOf(backend string) *BackendOverride {
	return Get[*BackendOverride](s, backend).Following(Get[*Backend](s, backend))
}

// noteAddresses sets the Address of each override whose server is a block, and the only one at its address.
func (o *BackendOverride) noteAddresses(b *Backend) {
	servers := map[string]int{}
	for _, member := range b.Members() {
		servers[member.URL.Location().Address]++
	}
	addresses := map[string]string{}
	for _, block := range b.Servers {
		if address := block.URL.Location().Address; servers[address] == 1 {
			addresses[block.Name] = address
		}
	}
	for i, override := range o.Servers {
		o.Servers[i].Address = cmp.Or(addresses[override.Server], override.Address)
	}
}

// OverrideServers returns the change that applies edit to the overrides of some servers.
// It fails with Conflict if another write to the backend's overrides comes first.
func (s *State) OverrideServers(backend string, servers []string, edit func(*ServerOverride)) (Change, error) {
	ref := Ref{KindBackendOverride, backend}
	stored := cmp.Or(s.OverridesOf(backend), &BackendOverride{})
	next := &BackendOverride{Name: backend, Servers: slices.Clone(stored.Servers)}
	for _, server := range servers {
		edited := stored.Of(server)
		edit(&edited)
		next.Servers = slices.DeleteFunc(next.Servers, func(o ServerOverride) bool { return o.Server == server })
		if edited.Mode != "" || edited.Weight != nil {
			next.Servers = append(next.Servers, edited)
		}
	}
	if len(next.Servers) == 0 {
		return Delete(ref).IfUnchanged(s.Record(ref)), nil
	}
	if b := Get[*Backend](s, backend); b != nil && LevelOf(s) >= 2 {
		next.noteAddresses(b)
	}
	slices.SortFunc(next.Servers, func(a, b ServerOverride) int { return strings.Compare(a.Server, b.Server) })
	return Put(next).IfUnchanged(s.Record(ref)), next.Validate()
}
