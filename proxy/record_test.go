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
