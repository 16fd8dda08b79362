package command

import (
	"regexp"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func TestStatusOfADegradedNode(t *testing.T) {
	nodes := apitest.StartCluster(t, 2)
	testutil.Eventually(t, "a quota is written", func() bool {
		code, _ := offline("quota", "write", "q", "rate=1", "-address", nodes[0].URL, "-token", apitest.RootToken)
		return code == exitOK
	})
	// Stop the follower: a leader that stops would first transfer leadership.
	testutil.Eventually(t, "a leader is known", func() bool {
		slices.Reverse(nodes)
		return nodes[0].Cluster.Status().IsLeader()
	})
	nodes[1].Stop()
	survivor := nodes[0]
	testutil.Eventually(t, "the survivor is in degraded mode", func() bool {
		survivor.Limiter.Admit(t.Context(), []quota.Charge{{Quota: survivor.Cluster.View().Quotas.All()[0], Cost: 1}})
		return survivor.Limiter.Stats().OnShare
	})
	for token, share := range map[string]string{apitest.RootToken: "1/2", "": "1/N", "wrong": "1/N"} {
		code, output := offline("status", "-address", survivor.URL, "-token="+token)
		want := regexp.MustCompile(`Mode +degraded \(leader unreachable; enforcing ` + share + ` of each limit\)`)
		if code != exitOK || !want.MatchString(output) {
			t.Errorf("with the token %q, status exits with %d and prints:\n%s", token, code, output)
		}
	}
}
