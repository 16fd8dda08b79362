package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
	"github.com/authd-proxy/authd/quota/internal/wire/wiretest"
)

const ms = time.Millisecond

// cluster is a leading and a following ledger with one quota. The test plays
// the agents of two nodes and the Raft log, and moves the clock.
type cluster struct {
	t                *testing.T
	quota            *quota.Definition
	leader, follower *ledger.Ledger
	a, b             *node
	now              bucket.Time
	term             uint64
}

// newCluster returns a cluster whose two nodes are synced, and whose lease has just been extended.
func newCluster(t *testing.T, d *quota.Definition) *cluster {
	c := &cluster{t: t, quota: d, leader: ledger.New(100, 1<<20), follower: ledger.New(100, 1<<30), now: bucket.Time(1_800_000_000 * time.Second)}
	for _, l := range []*ledger.Ledger{c.leader, c.follower} {
		l.SetMembers([]string{"a", "b"})
		l.SetQuotas(quota.NewSet([]*quota.Definition{d}, quota.Exemptions{}), 1, c.now)
	}
	c.failOver()
	c.a.sends(synced)
	c.b.sends(synced)
	return c
}

// failOver has the follower lead the next term, and both nodes welcomed by it.
func (c *cluster) failOver() {
	c.t.Helper()
	old := c.leader
	old.Follow()
	c.leader = c.follower
	c.follower = old
	c.term++
	c.leader.Lead(c.term, c.now)
	c.a = c.connect("a")
	c.b = c.connect("b")
	c.commit()
	for _, n := range []*node{c.a, c.b} {
		// A Settled follows if the node has spends from an earlier term.
		if got := n.read().Take(); len(got) == 0 || got[0].Kind != wire.Welcome {
			c.t.Fatalf("node %s received %+v, want a Welcome first", n.name, got)
		}
	}
}

// connect starts a session that is newer than any of an earlier time or term.
func (c *cluster) connect(name string) *node {
	n := &node{cluster: c, name: name, peer: wiretest.NewPeer(c.t, c.term, uint64(c.now)+c.term)}
	n.sends(wire.Message{Kind: wire.Hello, ID: 1})
	return n
}

// cut starts the checkpoint that must be due.
func (c *cluster) cut() []byte {
	c.t.Helper()
	checkpoint := c.leader.Checkpoint(c.now)
	if checkpoint == nil {
		c.t.Fatal("no checkpoint is due")
	}
	return checkpoint
}

func (c *cluster) apply(checkpoint []byte) {
	c.t.Helper()
	for _, l := range []*ledger.Ledger{c.leader, c.follower} {
		if err := l.Apply(checkpoint, c.now); err != nil {
			c.t.Fatal(err)
		}
	}
}

func (c *cluster) finishCommit(checkpoint []byte) {
	c.t.Helper()
	c.apply(checkpoint)
	c.leader.Committed(c.term, true, c.now)
}

func (c *cluster) commit() {
	c.t.Helper()
	c.finishCommit(c.cut())
}

func (c *cluster) failCommit() {
	c.t.Helper()
	c.cut()
	c.leader.Committed(c.term, false, c.now)
}

// wait ticks the leader for d, and commits nothing.
func (c *cluster) wait(d time.Duration) {
	for range d / (10 * ms) {
		c.now = c.now.Add(10 * ms)
		c.leader.Tick(c.now)
	}
}

// hasRemaining checks the tokens in l's copy of the bucket.
func (c *cluster) hasRemaining(l *ledger.Ledger, want int64) {
	c.t.Helper()
	rule := bucket.NewRule(c.quota)
	if got := rule.Shape(ref.Key).Remaining(l.Balance(rule, ref.Key, c.now)); got != want {
		c.t.Fatalf("the bucket holds %d, want %d", got, want)
	}
}

// node is one agent's session with the leader.
type node struct {
	*cluster
	name string
	peer *wiretest.Peer
}

func (n *node) sends(messages ...wire.Message) {
	n.t.Helper()
	n.peer.Write(func(frame []byte) error { return n.leader.Receive(n.name, frame, n.now) }, n.now, messages...)
}

func (n *node) read() *wiretest.Peer {
	n.t.Helper()
	n.peer.Read(n.leader.Flush(n.name, nil, n.now), n.now)
	n.sends()
	return n.peer
}

// receives checks all the messages that the leader has sent to n since the last check.
func (n *node) receives(want ...wire.Message) {
	n.t.Helper()
	n.read().Expect(want...)
}

func (n *node) receivesNothing() {
	n.t.Helper()
	n.read().ExpectNothing()
}

// receivesOne returns the only new message, which must be of kind.
func (n *node) receivesOne(kind wire.Kind) wire.Message {
	n.t.Helper()
	got := n.read().Take()
	if len(got) != 1 || got[0].Kind != kind {
		n.t.Fatalf("node %s received %+v, want one message of kind %d", n.name, got, kind)
	}
	return got[0]
}

func (n *node) isAdmittedLeaving(remaining int64) {
	n.t.Helper()
	if got := n.receivesOne(wire.Verdict); got.Flags.Has(wire.Refused) || got.First().Remaining != remaining {
		n.t.Fatalf("the verdict is %+v, want it admitted with %d left", got, remaining)
	}
}

// isRefusedWith checks for a refusal whose item has these flags besides Refused, and returns the item.
func (n *node) isRefusedWith(flags wire.Flags) wire.Item {
	n.t.Helper()
	got := n.receivesOne(wire.Verdict)
	if !got.Flags.Has(wire.Refused) || got.First().Flags != wire.Refused|flags {
		n.t.Fatalf("the verdict is %+v, want it refused with flags %d", got, flags)
	}
	return got.First()
}

func (n *node) isRefused() wire.Item {
	n.t.Helper()
	return n.isRefusedWith(0)
}

func rate(n int64, interval time.Duration) *quota.Definition {
	return &quota.Definition{ID: 1, Revision: 1, Primary: quota.Allowance{Rate: float64(n), Burst: n}, Interval: interval}
}

// slow returns a quota that refills too slowly to matter.
func slow(n int64) *quota.Definition { return rate(n, time.Duration(n)*time.Hour) }

func strict(d *quota.Definition) *quota.Definition {
	d.Consistency = quota.Strict
	return d
}

var (
	// ref is the one key of the cluster's quota.
	ref     = bucket.Ref{Quota: 1}
	welcome = wire.Message{Kind: wire.Welcome}
	synced  = wire.Message{Kind: wire.Synced}
)

// message returns a message about ref.
func message(kind wire.Kind, id uint64, amount int64) wire.Message {
	return wire.Message{Kind: kind, ID: id, Items: []wire.Item{{Ref: ref, Amount: amount}}}
}

// askFor returns the ask with the ID zero.
func askFor(tokens int64) wire.Message {
	return wire.Message{Kind: wire.Ask, N: 1, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: tokens}}}
}

func with(flags wire.Flags, m wire.Message) wire.Message {
	m.Flags |= flags
	return m
}
