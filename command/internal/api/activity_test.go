package api_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// charge sends count requests of a user through each of nodes, to one quota, and returns how many it refused or would have.
func charge(t *testing.T, nodes []*apitest.Node, ref policy.Ref, user string, count int) (refused int) {
	for _, node := range nodes {
		view, err := node.Cluster.Read(t.Context())
		testutil.Must(t, err)
		d := view.Definition(ref)
		for range count {
			charges := []quota.Charge{{Quota: d, Key: d.ParseKey(user)[0], Cost: 1}}
			if outcome := node.Limiter.Admit(t.Context(), charges).Outcome; charges[0].Refused && outcome != quota.Unavailable {
				refused++
			}
		}
	}
	return refused
}

func TestUsageNamesWhomEveryNodeHasRefused(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 3)
	root := rootOf(t, nodes[1])
	// usage waits out a node that is slow to answer, and returns each row as key:refused.
	usage := func(path string, rows int) (listed []string) {
		var answer response
		testutil.Eventually(t, "every node answers", func() bool {
			answer = root.get(path).is(200)
			return !strings.Contains(answer.body, "leaves out")
		})
		for i := range rows {
			listed = append(listed, answer.field(fmt.Sprintf("data.keys.%d.key", i))+":"+answer.field(fmt.Sprintf("data.keys.%d.refused", i)))
		}
		return listed
	}
	for name, options := range map[string]string{"enforced": `"stack":true,"consistency":"strict"`, "shadow": `"shadow":true`, "own": `"stack":true,"consistency":"node"`} {
		path := "sys/quotas/rate-limit/" + name
		ref := policy.Ref{Kind: policy.KindRateLimit, Name: name}
		root.put(path, `{"rate":2,"interval":"1d","group_by":"entity_then_ip",`+options+`}`).is(204)
		acme := charge(t, nodes, ref, "acme", 20)
		globex := charge(t, nodes, ref, "globex", 5)
		// The two tenants' buckets are full again, and others are busier.
		root.put(path+"/reset", "").is(204)
		for _, user := range []string{"a", "b", "c"} {
			charge(t, nodes[:1], ref, user, 1)
		}
		want := fmt.Sprintf("[acme:%d globex:%d]", acme, globex)
		testutil.Equal(t, name, fmt.Sprint(usage(path+"/usage", 2)), want)
		testutil.Equal(t, name+", in a list that is cut", fmt.Sprint(usage(path+"/usage?limit=2", 2)), want)
		testutil.Equal(t, name, usage(path+"/usage?key=globex", 1)[0], fmt.Sprint("globex:", globex))
	}

	root.put("sys/quotas/concurrency/slots", `{"max_concurrent":1,"group_by":"entity_then_ip"}`).is(204)
	busy := charge(t, nodes, policy.Ref{Kind: policy.KindConcurrency, Name: "slots"}, "acme", 3)
	testutil.Equal(t, "slots", usage("sys/quotas/concurrency/slots/usage", 1)[0], fmt.Sprint("acme:", busy))

	root.put("sys/users/initech", "").is(204)
	root.put("sys/quotas/rate-limit/enforced/block", `{"key":"initech","for":"1h"}`).is(204)
	blocked := charge(t, nodes, policy.Ref{Kind: policy.KindRateLimit, Name: "enforced"}, "initech", 1)
	testutil.Equal(t, "the refusals of a blocked key", blocked, 3)
	testutil.Equal(t, "the first row", usage("sys/quotas/rate-limit/enforced/usage?limit=1", 1)[0], "initech:3")

	nodes[2].Stop()
	root.get("sys/quotas/rate-limit/enforced/usage").is(200, "refused leaves out the requests through node n3")
}

func TestUsageNamesABusyKeyWhoseBucketIsFull(t *testing.T) {
	root := start(t)
	nodes := []*apitest.Node{root.node}
	const path = "sys/quotas/rate-limit/roomy"
	ref := policy.Ref{Kind: policy.KindRateLimit, Name: "roomy"}
	root.put(path, `{"rate":1e12,"group_by":"entity_then_ip","consistency":"node"}`).is(204)
	charge(t, nodes, ref, "quiet", 7)
	// The load is repeated, since it counts for only a few seconds.
	testutil.Eventually(t, "the busy key alone is listed", func() bool {
		charge(t, nodes, ref, "busy", 1000)
		body := root.get(path + "/usage").is(200).body
		return strings.Contains(body, `"key":"busy"`) && !strings.Contains(body, `"key":"quiet"`)
	})
}
