package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/agent"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
	"github.com/authd-proxy/authd/quota/internal/wire/wiretest"
)

const (
	ms   = time.Millisecond
	seed = 42
)

// node is one agent of three members. The test plays the ledger, and moves the clock.
type node struct {
	t      *testing.T
	agent  *agent.Agent
	ledger *wiretest.Peer
	now    bucket.Time
	term   uint64
}

// newNode returns a node whose session has been welcomed.
func newNode(t *testing.T, quotas ...*quota.Definition) *node {
	return newNodeWith(t, ledger.New(100, seed), quotas...)
}

func newNodeWith(t *testing.T, replica agent.Replica, quotas ...*quota.Definition) *node {
	n := &node{t: t, ledger: wiretest.NewPeer(t, 0, 0), now: bucket.Time(1_800_000_000 * time.Second)}
	n.agent = agent.New(agent.Config{Node: "a", MaxKeys: 100, Seed: seed, Replica: replica, Wake: func() {}})
	n.agent.SetMembers(3)
	n.agent.SetQuotas(quota.NewSet(quotas, quota.Exemptions{}), 1, n.now)
	n.wait(time.Second)
	n.changeLeader()
	n.sends(synced)
	return n
}

// changeLeader starts a session in the next term, and welcomes it.
func (n *node) changeLeader() {
	n.t.Helper()
	n.term++
	n.agent.SetLeader("leader", n.term, n.now)
	n.sends(hello)
	n.receives(wire.Message{Kind: wire.Welcome})
}

// receives delivers the node's frames to the ledger, and then the ledger's messages to the node.
func (n *node) receives(messages ...wire.Message) {
	n.t.Helper()
	n.ledger.Read(n.agent.Flush("leader", nil, n.now), n.now)
	n.ledger.Write(func(frame []byte) error { return n.agent.Receive(frame, n.now) }, n.now, messages...)
}

// sends checks all the messages that the node has sent since the last check.
func (n *node) sends(want ...wire.Message) {
	n.t.Helper()
	n.receives()
	n.ledger.Expect(want...)
}

func (n *node) sendsNothing() {
	n.t.Helper()
	n.sends()
}

// wait ticks the node for d. The ledger acknowledges its frames, and answers none of its messages.
func (n *node) wait(d time.Duration) {
	for range d / (10 * ms) {
		n.now = n.now.Add(10 * ms)
		n.agent.Tick(n.now)
		n.receives()
	}
}

type request struct {
	agent.Request
	t    *testing.T
	done bool
}

// request starts a request that costs 1 in each of quotas.
func (n *node) request(quotas ...*quota.Definition) *request { return n.requestCosting(1, quotas...) }

func (n *node) requestCosting(cost int64, quotas ...*quota.Definition) *request {
	r := &request{t: n.t}
	for _, d := range quotas {
		r.Charges = append(r.Charges, quota.Charge{Quota: d, Cost: cost})
	}
	r.Decision, r.done = n.agent.TryAdmit(r.Charges, n.now)
	if !r.done {
		r.Done = func() { r.done = true }
		n.agent.Begin(&r.Request, n.now)
	}
	return r
}

func (n *node) release(r *request) {
	if charge := &r.Charges[0]; !n.agent.TryRelease(charge) {
		n.agent.Release(charge, n.now)
	}
}

func (r *request) waits() *request {
	r.t.Helper()
	if r.done {
		r.t.Fatalf("the request was decided as %+v, want it to wait", r.Decision)
	}
	return r
}

func (r *request) is(want quota.Outcome) *request {
	r.t.Helper()
	if !r.done || r.Decision.Outcome != want {
		r.t.Fatalf("the request has done = %t and %+v, want outcome %d", r.done, r.Decision, want)
	}
	return r
}

func (r *request) retriesAfter(want time.Duration) {
	r.t.Helper()
	if r.Decision.RetryAfter != want {
		r.t.Fatalf("RetryAfter is %v, want %v", r.Decision.RetryAfter, want)
	}
}

func (r *request) retriesAfterAbout(want time.Duration) {
	r.t.Helper()
	if r.Decision.RetryAfter.Round(time.Second) != want {
		r.t.Fatalf("RetryAfter is %v, want about %v", r.Decision.RetryAfter, want)
	}
}

func rate(n int64, interval time.Duration) *quota.Definition {
	return &quota.Definition{ID: 1, Revision: 1, Primary: quota.Allowance{Rate: float64(n), Burst: n}, Interval: interval}
}

func slots(n int) *quota.Definition {
	return &quota.Definition{ID: 1, Revision: 1, Measure: quota.Slots, Max: n}
}

var (
	// ref is the one key of the quota that rate and slots return.
	ref    = bucket.Ref{Quota: 1}
	hello  = wire.Message{Kind: wire.Hello, ID: seed}
	synced = wire.Message{Kind: wire.Synced}
)

// message returns a message about ref.
func message(kind wire.Kind, id uint64, amount int64) wire.Message {
	return wire.Message{Kind: kind, ID: id, Items: []wire.Item{{Ref: ref, Amount: amount}}}
}

func ask(id uint64) wire.Message {
	return wire.Message{Kind: wire.Ask, ID: id, N: 1, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: 1}}}
}

func admitted(id uint64) wire.Message {
	return wire.Message{Kind: wire.Verdict, ID: id, Items: []wire.Item{{Revision: 1, Remaining: 9, Reset: time.Minute}}}
}

func refused(id uint64, wait time.Duration) wire.Message {
	return wire.Message{Kind: wire.Verdict, Flags: wire.Refused, ID: id, Items: []wire.Item{{Flags: wire.Refused, Revision: 1, Wait: wait}}}
}

func with(flags wire.Flags, span time.Duration, m wire.Message) wire.Message {
	m.Flags |= flags
	m.Span = span
	return m
}
