package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func atCurrentLevel(t *testing.T, d *quota.Definition) *cluster {
	c := newCluster(t, d)
	c.leader.SetLevel(feature.Current)
	c.a.peer.SetLevel(feature.Current)
	c.b.peer.SetLevel(feature.Current)
	return c
}

// pays returns the ledger's time of the charge.
func (n *node) pays(tokens int64) int64 {
	n.t.Helper()
	n.sends(askFor(tokens))
	if n.leader.CheckpointDue() {
		n.commit()
	}
	for _, m := range n.read().Take() {
		if m.Kind == wire.Verdict && !m.Flags.Has(wire.Refused) {
			return m.N
		}
	}
	n.t.Fatalf("an ask for %d was not admitted", tokens)
	return 0
}

// lateRefund was sent just after its charge, and so has no Span.
func lateRefund(tokens, paidAt int64) wire.Message {
	return wire.Message{Kind: wire.Spend, Flags: wire.Dated, ID: 1, N: paidAt, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: -tokens}}}
}

func TestARefundThatIsDelayedOnItsWayCrossesNoReset(t *testing.T) {
	c := atCurrentLevel(t, slow(100))
	paidAt := c.a.pays(50)
	c.wait(10 * ms)
	c.b.sends(message(wire.Reset, 1, 0))
	c.commit()
	c.commit()
	c.wait(10 * ms)
	c.b.pays(80)
	c.a.sends(lateRefund(50, paidAt))
	c.hasRemaining(c.leader, 20)
}

func TestARefundThatIsDelayedOnItsWayCrossesNoPeriod(t *testing.T) {
	d := rate(100, 0)
	d.Period = quota.Day
	// The test's clock starts at 08:00 UTC.
	d.TimeZone = time.FixedZone("a second to midnight", 16*60*60-1)
	c := atCurrentLevel(t, d)
	paidAt := c.a.pays(50)
	c.wait(time.Second)
	c.b.pays(80)
	c.a.sends(lateRefund(50, paidAt))
	c.hasRemaining(c.leader, 20)
}

func (n *node) attempts(id uint64, admitted bool) {
	n.t.Helper()
	ask := askFor(0)
	ask.ID = id
	ask.Items[0].Flags = wire.Attempt
	n.sends(ask)
	if admitted {
		n.isAdmittedLeaving(2)
	} else {
		n.isRefusedWith(wire.NoCache | wire.Attempt)
	}
}

func TestAttemptsTakeTurnsAndStartNoBlock(t *testing.T) {
	d := slow(2)
	d.BlockInterval = time.Hour
	c := atCurrentLevel(t, d)
	c.a.attempts(0, true)
	c.a.attempts(1, true)
	c.b.attempts(0, false)
	c.a.sends(message(wire.EndAttempt, 0, 0))
	// The token that came free is kept for the node that has none.
	c.a.attempts(2, false)
	c.b.attempts(1, true)
	c.b.attempts(2, false)

	c.wait(10 * ms)
	c.connect("a")
	c.wait(10 * ms)
	c.b.attempts(3, true)
}
