package api_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (a admin) once(key string) admin { return a.with("Idempotency-Key", key) }

func TestARepeatedIssueIssuesNothing(t *testing.T) {
	a := start(t)
	const ann = `{"user":"ann"}`
	// Neither a call that fails nor a dry run uses the key up.
	a.once("k").put("sys/keys", ann).is(400, "does not exist")
	a.put("sys/users/ann", "").is(204)
	a.once("k").put("sys/keys?dry_run=true", ann).is(200).lacks("idempotency")
	a.put("sys/quotas/lease-count/one", `{"max_leases":1}`).is(204)
	first := a.once("k").put("sys/keys", ann).is(200)
	lease := first.field("lease_id")
	a.once(`"k"`).put("sys/keys", ann).is(409, `"id":"`+lease+`"`, "nothing was issued").lacks(first.field("data.key"))
	a.once("other").put("sys/keys", ann).is(429)

	a.put("sys/leases/revoke/"+lease, "").is(204)
	a.once("k").put("sys/keys", ann).is(409, lease)
	a.list("sys/keys").is(404)
	a.mint("key-admin").once("k").put("sys/keys", ann).is(200)

	accessor := a.once("k").put("auth/token/create", "").is(200).field("auth.accessor")
	a.once("k").put("auth/token/create", "").is(409, `"id":"`+accessor+`"`)
	for _, bad := range []string{"", strings.Repeat("k", 256)} {
		a.once(bad).put("auth/token/create", "").is(400, "Idempotency-Key")
	}
}

func TestAnIdempotencyKeyLastsAnHour(t *testing.T) {
	a := start(t)
	a.once("k").put("auth/token/create", `{"ttl":"1m"}`).is(200)
	used := slices.Collect(policy.All[*policy.IdempotencyKey](a.node.Cluster.View().State))[0]
	sweep := func(after time.Duration) {
		testutil.Eventually(t, "the sweep is committed", func() bool {
			_, err := a.node.Cluster.Write(t.Context(), policy.Command{Now: used.IssuedAt.Add(after)})
			return err == nil
		})
	}
	sweep(time.Hour - time.Second)
	a.once("k").put("auth/token/create", "").is(409)
	sweep(time.Hour)
	a.once("k").put("auth/token/create", "").is(200)
}

// Not parallel, since the other tests' hashing would starve the nodes' heartbeats.
func TestAnIdempotencyKeyHoldsAcrossNodesAndFailovers(t *testing.T) {
	nodes := apitest.StartCluster(t, 3)
	rootOf(t, nodes[0]).put("sys/users/ann", "").is(204)
	issue := func(a admin, _ int) response { return a.once("k").put("sys/keys", `{"user":"ann"}`) }
	answers := race(t, nodes, 409, issue)
	lease := rootOf(t, nodes[0]).list("sys/keys").field("data.keys.0")
	for _, answer := range answers {
		answer.is(answer.status, lease)
	}

	leader := -1
	testutil.Eventually(t, "a node leads", func() bool {
		leader = slices.IndexFunc(nodes, func(n *apitest.Node) bool { return n.Cluster.Status().IsLeader() })
		return leader >= 0
	})
	nodes[leader].Stop()
	for _, survivor := range slices.Delete(nodes, leader, leader+1) {
		issue(rootOf(t, survivor), 0).is(409, lease)
		testutil.Equal(t, "the keys", rootOf(t, survivor).list("sys/keys").field("data.keys"), `["`+lease+`"]`)
	}
}
