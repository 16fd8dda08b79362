package proxy

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
)

// tenantObjects make one object of each kind for a tenant.
var tenantObjects = map[string]func(name string) policy.Object{
	"user": func(name string) policy.Object {
		return &policy.User{Name: name, Tokens: []policy.Token{policy.HashToken(name)}}
	},
	"quota": func(name string) policy.Object {
		return &policy.RateLimit{Scope: policy.Scope{Name: name, Path: "api/" + name}, Rate: 1}
	},
	"route": func(name string) policy.Object {
		return &policy.Route{Name: name, URL: "http://127.0.0.1:1", Match: policy.Match{PathPrefix: "/" + name}}
	},
	"namespace": func(name string) policy.Object { return &policy.Namespace{Name: name} },
}

func startWithTenants(t testing.TB, count int) *node {
	var changes []policy.Change
	for i := range count {
		for _, kind := range []string{"user", "quota", "route"} {
			changes = append(changes, policy.Put(tenantObjects[kind](fmt.Sprint("tenant", i))))
		}
	}
	n := start(t, "")
	n.apply(changes...)
	return n
}

// bytesForAWrite returns the least that any of several writes allocates, since other goroutines allocate too.
func bytesForAWrite(n *node, kind string) (least uint64) {
	for i := range 10 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		n.apply(policy.Put(tenantObjects[kind](fmt.Sprint("tenant1-", kind, i))))
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; i == 0 || allocated < least {
			least = allocated
		}
	}
	return least
}

func TestAWriteAllocatesLittleMoreInALargePolicy(t *testing.T) {
	small := startWithTenants(t, 10)
	large := startWithTenants(t, 1000)
	for kind := range tenantObjects {
		if few, many := bytesForAWrite(small, kind), bytesForAWrite(large, kind); many > 3*few {
			t.Errorf("writing a %s allocates %d bytes among 10 tenants, and %d among 1,000", kind, few, many)
		}
	}
}

// BenchmarkWrite takes one write from the state to the limiter and the proxy's tables.
func BenchmarkWrite(b *testing.B) {
	for _, tenants := range []int{1000, 100_000} {
		b.Run(fmt.Sprint("tenants=", tenants), func(b *testing.B) {
			n := startWithTenants(b, tenants)
			for kind, object := range tenantObjects {
				b.Run(kind, func(b *testing.B) {
					written := object("tenant1-new")
					changes := [2]policy.Change{policy.Put(written), policy.Delete(policy.RefOf(written))}
					for i := 0; b.Loop(); i++ {
						n.apply(changes[i%2])
					}
				})
			}
		})
	}
}
