package e2e

import (
	"net/http"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestMixedReleasesHonourOrRefuseConditionalWrites(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	all := newCluster(t, 3, "user \"ann\" {}\nlist \"l\" {}")
	upgraded := all[0]
	for _, n := range all[1:] {
		n.program = *firstRelease
	}
	all.start()
	all.moveLeaderTo(all[1])
	etagOf := func(path string) (etag string) {
		testutil.Eventually(t, "a read has an ETag", func() bool {
			etag = upgraded.api(http.MethodGet, path, "").header.Get("ETag")
			return etag != ""
		})
		return etag
	}

	const user = "sys/users/ann"
	stale := etagOf(user)
	all[2].write(http.MethodPatch, "users/ann", `{"roles":["old"]}`)
	wantStatus(t, http.StatusPreconditionFailed, upgraded.api(http.MethodDelete, user, "", "If-Match", stale))
	wantStatus(t, http.StatusOK, upgraded.api(http.MethodDelete, user+"?dry_run=true", ""))
	wantStatus(t, http.StatusNoContent, upgraded.api(http.MethodPatch, user, `{"roles":["new"]}`, "If-Match", etagOf(user)))

	wantLevelRefusal(t, upgraded.api(http.MethodPut, "sys/keys", `{"user":"ann"}`, "Idempotency-Key", "k"), "idempotency_key")
	wantLevelRefusal(t, upgraded.api(http.MethodPut, "sys/lists/l/add", `{"entries":["a"]}`, "If-Match", etagOf("sys/lists/l")), "expect")
	for _, n := range all {
		wantContains(t, n.api(http.MethodGet, user, "").body, `"roles":["new"]`)
	}
}
