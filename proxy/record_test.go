package proxy

import (
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestTheRecordNamesShadowQuotasThatWouldRefuse(t *testing.T) {
	t.Parallel()
	const shadow, stack = "shadow = true", "stack = true"
	n := start(t, twoUsers+openRoute("ECHO")+slowQuota("one", 1, shadow)+slowQuota("two", 2, shadow, stack)+
		slowQuota("guesses", 1, shadow, `count = "auth_failures"`, `path = "login/"`, `methods = ["GET"]`)+slowQuota("enforced", 100))
	named := func(path string, status int, headers ...string) string {
		n.get(path, headers...).is(status)
		return strings.Join(slices.Sorted(slices.Values(n.recordOf(path).ShadowRefused)), " ")
	}
	testutil.Equal(t, "the first", named("/1", 200), "")
	testutil.Equal(t, "the second", named("/2", 200), "one")
	testutil.Equal(t, "the third", named("/3", 200), "one two")
	testutil.Equal(t, "the first guess", named("/login/1", 401, bearer("wrong")), "one two")
	testutil.Equal(t, "the second guess", named("/login/2", 401, bearer("worse")), "guesses one two")
}

func TestTheRecordOfACheckNamesItsAskerAndItsShadowQuota(t *testing.T) {
	t.Parallel()
	n := startDeciding(t, slowQuota("trial", 1, "direct = true", "shadow = true"))
	n.check(`{"quota": "trial", "key": "a", "cost": 2}`).is(200)
	r := n.recordOf("/v1/check")
	testutil.Equal(t, "the shadow quotas", strings.Join(r.ShadowRefused, " "), "trial")
	if r.Caller != nil || r.Route != nil || !r.Address.IsLoopback() {
		t.Errorf("the check came from %v at %s, on the route %v", r.Caller, r.Address, r.Route)
	}
}
