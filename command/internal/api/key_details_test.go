package api_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

// startProxying returns root on a node at the current feature level, whose proxy answers 200 to every known caller.
func startProxying(t *testing.T) admin {
	node := apitest.Start(t)
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(node.Cluster.View().State) == feature.Current })
	testutil.Must(t, node.Proxy.Listen([]settings.Listener{{Name: "test", Address: "127.0.0.1:0"}}))
	root := rootOf(t, node)
	root.put("sys/routes/outsider-all", `{"url":"http://127.0.0.1:1","rules":[{"name":"ok","action":"respond","status":200}]}`).is(204)
	return root
}

// proxied returns the status of a request that carries token.
func (a admin) proxied(path, token string) int {
	a.Helper()
	request, err := http.NewRequest(http.MethodGet, "http://"+a.node.Proxy.Addresses()["test"]+path, nil)
	testutil.Must(a, err)
	request.Header.Set("Authorization", "Bearer "+token)
	answer, err := http.DefaultClient.Do(request)
	testutil.Must(a, err)
	testutil.Must(a, answer.Body.Close())
	return answer.StatusCode
}

func TestKeyDetails(t *testing.T) {
	t.Parallel()
	a := startProxying(t)
	a.put("sys/users/alice", `{"roles":["read","write"]}`).is(204)
	a.put("sys/keys", `{"user":"alice","roles":["admin"]}`).is(400, "does not have the role")
	a.put("sys/keys", `{"user":"alice","ttl":"forever"}`).is(400, "never")
	a.put("sys/keys", `{"user":"alice","name":"\u001b[2J"}`).is(400, "name: ")
	a.put("sys/keys", `{"user":"alice","metadata":{"a":"\n"}}`).is(400, "metadata: ")
	a.list("sys/keys").is(404)

	issued := a.put("sys/keys", `{"user":"alice","name":"CI key","ttl":"never","roles":[],"metadata":{"team":"web"}}`)
	issued.is(200, `"renewable":false,"lease_duration":0`, `"expire_time":null`)
	key := issued.field("data.key")
	id := issued.field("lease_id")
	lease := `{"lease_id":"` + id + `"`
	a.list("sys/keys").is(200, `"name":"CI key"`, `"team":"web"`, `"roles":[]`, `"last_four":"`+key[len(key)-4:]+`"`, `"last_used":null`).lacks(key)

	etag := a.put("sys/leases/lookup", lease+"}").is(200).header.Get("ETag")
	before := a.version()
	for range 20 {
		testutil.Equal(t, "the status", a.proxied("/", key), 200)
	}
	a.list("sys/keys").is(200, `:00:00Z"`).lacks(`"last_used":null`)
	testutil.Eventually(t, "the use is stored", func() bool { return !policy.Get[*policy.Key](a.node.Cluster.View().State, id).LastUsed.IsZero() })
	used := policy.Get[*policy.Key](a.node.Cluster.View().State, id).LastUsed
	// The requests may span the end of an hour.
	if writes := a.version() - before; writes > 2 || time.Since(used.Time) > 2*time.Hour {
		t.Errorf("20 requests made %d writes, and the last use is %s", writes, used)
	}

	a.put("sys/leases/renew", lease+"}").is(400, "give an increment")
	a.with("If-Match", etag).put("sys/leases/renew", lease+`,"increment":"1h"}`).is(200, `"lease_duration":3600`)
	a.put("sys/leases/renew", lease+`,"increment":"never"}`).is(200, `"expire_time":null`)
	a.put("sys/leases/lookup", lease+"}").is(200, `"name":"CI key"`).lacks(`"last_used":null`)
}
