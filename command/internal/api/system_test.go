package api_test

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/testutil"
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

func TestHealthOfALeader(t *testing.T) {
	start(t).as("").get("sys/health?standbycode=429").is(200, `"standby":false`, `"has_quorum":true`, `"sealed":false`).lacks("warnings")
}

func TestLosingTheQuorum(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 2)
	root := rootOf(t, nodes[0])
	root.put(rateLimits+"q", `{"rate":1}`).is(204)
	reader := root.mint("read-only")

	// A leader that stops hands over, and its successor would lead for a moment.
	testutil.Eventually(t, "the first node leads", func() bool {
		slices.Reverse(nodes)
		return nodes[0].Cluster.Status().IsLeader()
	})
	nodes[1].Stop()
	survivor := rootOf(t, nodes[0])
	reader.node = survivor.node
	testutil.Eventually(t, "the survivor misses its quorum", func() bool { return survivor.get("sys/health").field("has_quorum") == "false" })
	survivor.get("sys/health").is(200, `"standby":true`, "no quorum")
	survivor.get("sys/health?standbycode=429").is(429)
	survivor.get("sys/health?standbycode=429&standbyok=true").is(200)
	survivor.get("sys/health?standbycode=99").is(400, "standbycode")
	testutil.Eventually(t, "the survivor reports degraded mode", func() bool {
		definition := survivor.node.Cluster.View().Quotas.All()[0]
		survivor.node.Limiter.Admit(t.Context(), []quota.Charge{{Quota: definition, Cost: 1}})
		return strings.Contains(survivor.get("sys/health").is(200).body, `"on_share":true,"warnings"`)
	})
	survivor.get("sys/leader").is(200, `"leader_address":""`)
	reader.get(rateLimits+"q?stale=true").is(200, `"rate":1`)
	reader.get("sys/storage/raft/configuration").is(200, `"reachable":false`, "no quorum")
	t.Run("write", func(t *testing.T) {
		t.Parallel()
		rootOf(t, survivor.node).withoutRetries().put(rateLimits+"q?stale=true", `{"rate":2}`).is(503, "no quorum")
	})
	t.Run("read", func(t *testing.T) {
		t.Parallel()
		rootOf(t, survivor.node).withoutRetries().get(rateLimits+"q").is(503, "no quorum")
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
