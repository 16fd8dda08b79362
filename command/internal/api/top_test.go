package api_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// count makes the node count requests that all arrived at start.
func count(node *apitest.Node, requests int, start time.Time, user, namespace string) {
	r := traffic.Record{Caller: traffic.NewCaller("", user), Address: netip.MustParseAddr("192.0.2.1"), Start: start, BytesOut: 10}
	r.Caller.Namespace = namespace
	for range requests {
		node.Top.Observe(&r)
	}
}

func TestTopInANamespaceAndWithBadInput(t *testing.T) {
	root := start(t)
	root.get("sys/top?by=&window=").is(200, `"by":"user","window":"1m"`, `"rows":[],"nodes":["n1"],"missing":[]`)
	root.put("sys/namespaces/acme", "").is(200)
	count(root.node, 2, time.Now(), "ann", "acme/eng")
	count(root.node, 3, time.Now(), "outsider", "")
	root.mint("read-only").get("sys/top?window=300").is(200, `"window":"5m"`, `"requests":5,"max_error":0,"rows":[{"name":"outsider"`,
		`{"name":"ann","namespace":"acme/eng","requests":2,"refused":0,"bytes":20,"peak":2,"max_error":0}`)
	root.get("sys/top?window=1h&limit=1").is(200, "outsider").lacks("ann")
	root.as("wrong").get("sys/top").is(403)

	acme := root.in("acme")
	acme.get("sys/top?window=1h").is(200, `"requests":2,"max_error":0,"rows":[{"name":"ann"`).lacks("outsider")
	acme.get("sys/top?by=address").is(400, "only in the root namespace")

	for query, message := range map[string]string{
		"by=usr": "user, namespace, address, route", "window=2m": "1m, 5m or 1h", "window=-1m": "1m, 5m or 1h", "window=0": "1m, 5m or 1h",
		"limit=0": "from 1 to 1000", "limit=1001": "from 1 to 1000", "limit=x": "limit", "windwo=1m": "window",
	} {
		root.get("sys/top?"+query).is(400, message)
	}
}
