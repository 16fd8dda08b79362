package proxy

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// routingOf prints what some requests find in the tables. Routes and users are printed by address, which tells their versions apart.
func routingOf(t *tables) string {
	var text strings.Builder
	fmt.Fprintln(&text, t.shared.withCORS, t.shared.matchingPaths, t.shared.byName.Len(), t.userRoutes.Len())
	for _, path := range []string{"/a", "/A/x", "/b"} {
		request := route.Request{Path: path}
		if t.caseless {
			request.Path = t.folded(path)
		}
		if r := t.shared.find(&request); r != nil {
			fmt.Fprintf(&text, "%s %p\n", path, r.Route)
		}
		for name, own := range t.userRoutes.All() {
			if r := own.find(&request); r != nil {
				fmt.Fprintf(&text, "%s %s %p %s\n", path, name, r.owner, r.Name)
			}
		}
	}
	return text.String()
}

func TestRoutesThatFollowWritesEqualThoseCompiledFromNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	block := func(name string) string {
		return fmt.Sprintf("route %q {\nurl = \"ECHO\"\nmatch { %s }\n%s\n}\n", name,
			pick(``, `path_prefix = "/a"`, `path_prefix = "/A"`, `paths = ["/(a|b)"]`), pick("", `cors { origins = ["https://a.test"] }`))
	}
	n := start(t, "")
	for step := range 100 {
		switch name := pick("x", "y", "z"); random.IntN(6) {
		case 0:
			n.apply(policy.Delete(policy.Ref{Kind: policy.Kind(pick("user", "route")), Name: name}))
		case 1:
			n.write(fmt.Sprintf(`proxy_config { path_case = %q }`, pick("sensitive", "insensitive")))
		case 2:
			n.write(fmt.Sprintf("user %q {\n%s}", name, pick("", block("second")+block("first"))))
		default:
			n.write(block(name))
		}
		fresh := &Proxy{pools: n.proxy.pools, passwords: n.proxy.passwords, logger: n.proxy.logger}
		if got, want := routingOf(n.proxy.tables.Load()), routingOf(fresh.compile(n.view)); got != want {
			t.Fatalf("after step %d the tables give\n%s\nand those compiled from nothing give\n%s", step, got, want)
		}
	}
}
