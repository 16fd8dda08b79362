package api_test

import (
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestQuotasAndEntriesExpireOnEveryNode(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 3)
	root := rootOf(t, nodes[2])
	root.put("sys/lists/banned", `{"entries":["lasting"],"keep_entries":true}`).is(204)
	root.put("sys/quotas/rate-limit/later", `{"rate":1,"stack":true,"ttl":"1h"}`).is(204)
	root.put("sys/quotas/rate-limit/brief", `{"rate":1,"stack":true,"ttl":"2s"}`).is(204)
	root.put("sys/lists/banned/add", `{"entries":["brief"],"ttl":"2s"}`).is(204)
	root.put("sys/step-down", "").is(204)
	for _, node := range nodes {
		testutil.Eventually(t, "the quota and the entry are gone", func() bool {
			state := node.Cluster.View().State
			list := policy.Get[*policy.List](state, "banned")
			return state.Len(policy.KindRateLimit) == 1 && list != nil && len(list.Entries) == 1 && list.Added == nil && list.Expirations == nil
		})
	}
	root.get("sys/quotas/rate-limit/later").is(200)
	expiry := root.get("sys/history?kind=quota&name=brief").is(200)
	testutil.Equal(t, "the revision's message", expiry.field("data.revisions.0.message"), "expired")
	root.put("sys/history/"+expiry.field("data.revisions.0.revision")+"/rollback", `{"dry_run":true}`).is(200, "has expired, so it goes again at once")
}

func TestWarningsAboutAThrottleLeaveOlderWritesTheir204(t *testing.T) {
	root := start(t)
	root.put("sys/users/acme", "").is(204)
	const path = "sys/quotas/rate-limit/q"
	root.put(path, `{"rate":1,"user":"acme"}`).is(204)
	root.get(path+"?check=true").is(200, "counts each address apart")
	root.put(path, `{"rate":1,"user":"acme","ttl":"1h"}`).is(200, "counts each address apart", "does not stack")
	root.put(path, `{"rate":1,"user":"acme","ttl":"1h","group_by":"none","shadow":true}`).is(204)
}

func TestTheDeadlinesOfSecretEntriesAreHiddenAndKept(t *testing.T) {
	root := start(t)
	root.put("sys/lists/keys", `{"entries":["s3cret"],"expirations":{"s3cret":"2200-01-01T00:00:00Z"}}`).is(204)
	root.put("sys/rules/gate", `{"when":"query.key not in lists.keys","action":"deny"}`).is(204)
	reader := root.mint("read-only")
	for _, path := range []string{"sys/lists/keys", "sys/export", "sys/history/1"} {
		reader.get(path).is(200).lacks("s3cret")
	}
	root.put("sys/lists/keys", `{"entries":["__keep__"],"description":"changed"}`).is(204)
	root.get("sys/lists/keys").is(200, `"s3cret":"2200-01-01T00:00:00Z"`)
}
