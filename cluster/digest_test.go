package cluster

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/cluster/internal/archive"
	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// diverge gives this node alone the policy of a backup, as a killed restore did in the first release.
func (m *member) diverge(backup []byte) {
	m.t.Helper()
	state, err := archive.Read(bytes.NewReader(backup))
	testutil.Must(m.t, err)
	rebased, _, err := fsm.Rebase(state, m.machine.Position())
	testutil.Must(m.t, err)
	testutil.Must(m.t, m.machine.Restore(io.NopCloser(rebased)))
}

func (m *member) awaitProblem(severity health.Severity, text string) {
	m.t.Helper()
	testutil.Eventually(m.t, m.id()+" reports "+text, func() bool {
		return strings.Contains(strings.Join(m.Node.config.Health.Problems(severity), "\n"), text)
	})
}

func TestALeaderWhosePolicyDiffersStopsServingAndStepsDown(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.leader().put("alice")
	backup := g.leader().save()
	g.leader().put("bob")
	odd := g.leader()
	odd.diverge(backup)

	// A node asks for a comparison when it starts.
	restarted := g.without(odd).members[0]
	restarted.crash()
	g.start()
	odd.awaitProblem(health.Fatal, "this node's policy differs")
	if _, err := odd.Read(t.Context()); !errors.Is(err, errPolicyDiffers) {
		t.Errorf("a read through the node that differs returned %v", err)
	}
	testutil.Eventually(t, "another node leads", func() bool { return g.leader() != odd })
	for _, m := range g.without(odd).members {
		m.awaitProblem(health.Warning, "the policy of "+odd.id()+" differs")
		testutil.Equal(t, "whether "+m.id()+" may serve", m.Node.config.Health.MayServe(), true)
	}

	odd.wipe()
	g.start()
	odd.wantUsers("alice", "bob")
	for _, m := range g.members {
		testutil.Eventually(t, m.id()+" has no warning", func() bool { return len(m.Node.config.Health.Problems(health.Warning)) == 0 })
	}
}

func TestWhichDigestIsTrusted(t *testing.T) {
	a := policy.Fingerprint{1}
	b := policy.Fingerprint{2}
	voter := func(id string, digest policy.Fingerprint) memberDigest {
		return memberDigest{id: id, voter: true, answered: true, digest: digest}
	}
	down := memberDigest{id: "down", voter: true}
	nonVoter := memberDigest{id: "far", answered: true, digest: b}
	for name, c := range map[string]struct {
		digests    []memberDigest
		want       *policy.Fingerprint
		byMajority bool
	}{
		"the majority's, against the leader": {[]memberDigest{voter("leader", a), voter("x", b), voter("y", b)}, &b, true},
		"the leader's, in a tie":             {[]memberDigest{voter("x", b), voter("leader", a), down, nonVoter}, &a, false},
		"none, with no leader":               {[]memberDigest{voter("x", a), down, down}, nil, false},
	} {
		got, byMajority := trustedDigest(c.digests, "leader")
		if (got == nil) != (c.want == nil) || (got != nil && *got != *c.want) || byMajority != c.byMajority {
			t.Errorf("%s: got %v and %v", name, got, byMajority)
		}
	}
}
