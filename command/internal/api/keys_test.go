package api_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func holds(node *apitest.Node, key string) bool {
	found, _ := node.Cluster.View().State.KeyFor(policy.HashToken(key).Sum(), time.Now())
	return found != nil
}

func TestAKeysLife(t *testing.T) {
	a := start(t)
	a.put("sys/keys", `{"user":"alice"}`).is(400, "does not exist")
	a.put("sys/keys", `{}`).is(400, "user: this field is required")
	a.put("sys/users/alice", "").is(204)
	issued := a.put("sys/keys", `{"user":"alice","ttl":"1h"}`).is(200, `"renewable":true,"lease_duration":3600`)
	key := issued.field("data.key")
	id := issued.field("lease_id")
	lease := `{"lease_id":"` + id + `"`
	secrets := []string{key, string(policy.HashToken(key))}
	if !holds(a.node, key) {
		t.Fatal("the key does not work")
	}
	a.put("sys/leases/lookup", lease+`}`).is(200, `"user":"alice"`, `"last_renewal":null`).lacks(secrets...)
	a.list("sys/keys?user=alice").is(200, id).lacks(secrets...)
	a.list("sys/keys?user=bob").is(404, missing)
	a.get("sys/export").is(200).lacks(id)

	a.put("sys/leases/renew", lease+`,"increment":"2h"}`).is(200, `"lease_duration":7200`).lacks(secrets...)
	a.put("sys/leases/renew", lease+`,"increment":0}`).is(200, `"lease_duration":3600`)
	a.put("sys/leases/revoke", `{"lease_id":"`+key+`"}`).is(400, "the key itself").lacks(key)
	a.put("sys/leases/revoke/"+id, `{"sync":true}`).is(204)
	a.put("sys/leases/revoke", lease+`}`).is(204)
	a.put("sys/leases/renew", lease+`}`).is(400, "invalid lease")
	if holds(a.node, key) {
		t.Fatal("the revoked key works")
	}
}

// Not parallel, since the other tests' hashing would starve the nodes' heartbeats.
func TestLeaseCountIsExactAcrossNodes(t *testing.T) {
	nodes := apitest.StartCluster(t, 3)
	a := rootOf(t, nodes[1])
	const quota = "sys/quotas/lease-count/keys"
	a.put("sys/users/alice", "").is(204)
	a.put(quota, `{"max_leases":7}`).is(204)

	answers := make([]response, 30)
	var callers sync.WaitGroup
	var unsure atomic.Int32
	for i := range answers {
		caller := rootOf(t, nodes[i%3])
		caller.via = retryingTransport{&unsure}
		callers.Go(func() { answers[i] = caller.put("sys/keys", `{"user":"alice"}`) })
	}
	callers.Wait()
	issued := 0
	for _, answer := range answers {
		if strings.Contains(answer.body, "lease_id") {
			issued++
		} else {
			answer.is(429, `request path \"sys/keys\": lease count quota exceeded`)
		}
	}
	// A key whose answer was lost with a leader holds its place too.
	if issued > 7 || issued+int(unsure.Load()) < 7 {
		t.Fatalf("%d keys were issued, want 7", issued)
	}
	a.get(quota).is(200, `"max_leases":7`, `"counter":7`, `"type":"lease-count"`)
	a.put(quota+"/reset", "").is(400, "cannot be reset")

	a.put("sys/leases/revoke", `{"lease_id":"`+a.list("sys/keys").field("data.keys.0")+`"}`).is(204)
	rootOf(t, nodes[2]).get(quota+"/usage").is(200, `"limit":7,"remaining":1`)
	a.patch(quota, `{"max_leases":100}`).is(204)
	last := a.put("sys/keys", `{"user":"alice"}`).is(200).field("data.key")
	for _, node := range nodes {
		testutil.Eventually(t, "every node takes the key", func() bool { return holds(node, last) })
	}
	a.delete("sys/users/alice").is(204)
	a.get(quota).is(200, `"counter":0`)
	for _, node := range nodes {
		testutil.Eventually(t, "no node takes the key", func() bool { return !holds(node, last) })
	}
}
