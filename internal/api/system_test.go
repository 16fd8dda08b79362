package api_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/api"
	"github.com/authd-proxy/authd/internal/api/apitest"
	"github.com/authd-proxy/authd/quota"
)

func TestANodeThatHasNotCaughtUpServesNothing(t *testing.T) {
	t.Parallel()
	waiting := apitest.Member("n1")
	waiting.BootstrapExpect = 3
	a := rootOf(t, apitest.Open(t, waiting))
	a.as("").get("sys/health").is(503, `"sealed":true`, `"initialized":false`, "has not caught up")
	a.as("").call(http.MethodHead, "sys/health?standbycode=200", "").is(503)
	a.as("").get("sys/health?uninitcode=299").is(299)
	a.get("sys/quotas/config?stale=true").is(503, "has not caught up")
}

func TestLosingTheQuorum(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 2)
	leader, follower := rootOf(t, nodes[0]), rootOf(t, nodes[1])
	if !nodes[0].Cluster.Status().IsLeader() {
		leader, follower = follower, leader
	}
	leader.get("sys/health?standbycode=429").is(200, `"standby":false`, `"has_quorum":true`).lacks("warnings")
	follower.get("sys/health").is(200, `"standby":true`)
	follower.get("sys/health?standbycode=429").is(429)
	follower.get("sys/health?standbycode=429&standbyok=true").is(200)
	follower.get("sys/health?standbycode=99").is(400, "standbycode")
	leader.put(rateLimits+"q", `{"rate":1}`).is(204)
	reader := follower.mint("read-only")

	leader.node.Stop()
	apitest.Eventually(t, "the follower misses its leader", func() bool { return follower.get("sys/health").field("has_quorum") == "false" })
	follower.get("sys/health").is(200, "no quorum")
	apitest.Eventually(t, "the follower says that it lives on its share", func() bool {
		definition := follower.node.Cluster.View().Quotas.All()[0]
		follower.node.Limiter.Admit(t.Context(), []quota.Charge{{Quota: definition, Cost: 1}})
		return strings.Contains(follower.get("sys/health").is(200).body, `"on_share":true,"warnings"`)
	})
	follower.get("sys/leader").is(200, `"leader_address":""`)
	reader.get(rateLimits+"q?stale=true").is(200, `"rate":1`)
	reader.get("sys/storage/raft/configuration").is(200, `"reachable":false`, "no quorum")
	t.Run("write", func(t *testing.T) {
		t.Parallel()
		rootOf(t, follower.node).put(rateLimits+"q?stale=true", `{"rate":2}`).is(503, "no quorum")
	})
	t.Run("read", func(t *testing.T) {
		t.Parallel()
		rootOf(t, follower.node).get(rateLimits+"q").is(503, "no quorum")
	})
}

func TestReloadSaysWhyItFailed(t *testing.T) {
	t.Parallel()
	outcomes := make(chan error, 2)
	outcomes <- nil
	outcomes <- errors.New("a.hcl:3: no such field")
	a := rootOf(t, apitest.Start(t, func(c *api.Config) { c.Reload = func(context.Context) error { return <-outcomes } }))
	a.put("sys/reload", "").is(204)
	a.put("sys/reload", "").is(400, "a.hcl:3: no such field")
}

func TestADamagedSnapshotReplacesNothing(t *testing.T) {
	a := start(t)
	const path = "sys/storage/raft/snapshot"
	saved := a.get(path).is(200).body
	a.put("sys/users/alice", "").is(204)
	for _, damaged := range []string{"", "not a snapshot", saved[:len(saved)/2], saved[:100] + strings.Repeat("x", 8) + saved[108:]} {
		a.put(path, damaged).is(400, "nothing was changed")
	}
	a.get("sys/users/alice").is(200)
	a.put(path, saved).is(204)
	a.get("sys/users/alice").is(404)
}
