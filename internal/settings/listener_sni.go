package settings

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const maxServerNameSize = 253

var serverName = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)

// IsServerName reports whether name is a host name in lower case.
func IsServerName(name string) bool {
	return len(name) <= maxServerNameSize && serverName.MatchString(name)
}

// BackendFor returns the backend of a TCP connection that asks for name, which is in lower case, or "" if
// there is none. The name itself counts most, and then the wildcard with the longest domain.
func (l *Listener) BackendFor(name string) string {
	backend := l.SNIBackends[name]
	for backend == "" && strings.Contains(name, ".") {
		_, name, _ = strings.Cut(name, ".")
		backend = l.SNIBackends["*."+name]
	}
	return cmp.Or(backend, l.Backend)
}

// normaliseSNIBackends checks the names, and spells them as clients do.
func (l *Listener) normaliseSNIBackends() error {
	if len(l.SNIBackends) == 0 {
		return nil
	}
	backends := make(map[string]string, len(l.SNIBackends))
	for _, given := range slices.Sorted(maps.Keys(l.SNIBackends)) {
		name := strings.TrimSuffix(strings.ToLower(given), ".")
		if _, notIP := netip.ParseAddr(name); notIP == nil || !IsServerName(strings.TrimPrefix(name, "*.")) {
			return fmt.Errorf(`%.80q is not a name such as "api.example.com" or "*.example.com"; write it in ASCII, with no port`, given)
		}
		if backends[name] != "" {
			return fmt.Errorf("%q is listed twice", name)
		}
		if err := policy.ValidateName(l.SNIBackends[given]); err != nil {
			return schema.Within(given, err)
		}
		backends[name] = l.SNIBackends[given]
	}
	l.SNIBackends = backends
	return nil
}
