package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

const (
	ms                = time.Millisecond
	tickInterval      = 10 * ms
	quietTickInterval = 50 * ms
	// resendTime is the longest until a lost frame is sent again.
	resendTime = 250 * ms
	maxNodes   = 7
	never      = time.Duration(1 << 62)
)

// world is a cluster with its network, its Raft log and its clients. Its time runs from zero; each node
// reads it with some skew.
type world struct {
	seed   uint64
	random *rand.Rand
	now    time.Duration
	events events
	serial int
	nodes  []*node
	net    network
	level  feature.Level
	raft
	operator
	history []*request
	// disturbances are the spans in which messages may have been held up, in order of their starts.
	disturbances []span
	// violations lists the broken promises found so far.
	violations []string
	flaw       flaw
	figures    figures
	// frames and reader are reused by pump.
	frames []byte
	reader bytes.Reader
}

// network delays each frame by itself, and so reorders them.
type network struct {
	delay, jitter time.Duration
	loss          float64
	// cut says that frames from the first node to the second are lost.
	cut [maxNodes][maxNodes]bool
	// everCut says that a link has been cut at some time.
	everCut bool
	// tamper may change the frames that pass between nodes.
	tamper func([]byte) []byte
}

func (n *network) String() string {
	return fmt.Sprintf("delay %v, jitter %v, loss %v", n.delay, n.jitter, n.loss)
}

// flaw breaks the ledger on purpose, to show that the checks can fail.
type flaw struct {
	// quotas changes the ledger's copy of each quota.
	quotas func(*quota.Definition)
	// losesCheckpoints reports checkpoints as committed without adding them to the log.
	losesCheckpoints bool
}

type node struct {
	index int
	name  string
	skew  time.Duration
	// agent is nil while the node is down.
	agent  *accounts.Agent
	ledger *accounts.Ledger
	// starts counts the node's starts, and outage the times that it entered degraded mode.
	starts, outage int
	onShare        bool
	frozenUntil    time.Duration
	wantsFlush     bool
	replica
}

func newWorld(random *rand.Rand, size int, net network, flaw flaw) *world {
	w := &world{random: random, net: net, level: feature.Current, flaw: flaw, figures: figures{}}
	for i := range size {
		w.nodes = append(w.nodes, &node{index: i, name: fmt.Sprint("n", i)})
	}
	for _, n := range w.nodes {
		w.start(n)
	}
	w.elect(w.nodes[0])
	w.watchLeader()
	w.run(100 * ms)
	return w
}

func (w *world) failf(format string, args ...any) {
	w.violations = append(w.violations, fmt.Sprintf(format, args...))
}

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Int64N(int64(most-least)+1))
}

func (w *world) latency() time.Duration { return w.between(w.net.delay, w.net.delay+w.net.jitter) }

// roundTrip is the longest that a message and its answer take, unless they are held up.
func (w *world) roundTrip() time.Duration { return 2 * (w.net.delay + w.net.jitter) }

// disturb notes that messages may be held up for some time from now.
func (w *world) disturb(d time.Duration) {
	w.disturbances = append(w.disturbances, span{w.now, w.now + d})
}

// deliveredBy returns when what a node has told the leader at a time has reached every node.
func (w *world) deliveredBy(sent time.Duration) time.Duration {
	delivered := sent + w.roundTrip()
	for _, d := range w.disturbances {
		if d.overlaps(span{sent, delivered}) {
			delivered = max(delivered, d.to+w.roundTrip())
		}
	}
	return delivered
}

// midnight is when a day ends in the zone dateLine. In UTC it is then noon on 15 January.
const (
	midnight = 1500 * ms
	dateLine = "Etc/GMT+12"
)

func (w *world) clock(n *node) accounts.Time {
	const noon = 1_800_014_400 * time.Second
	return accounts.Time(noon - midnight + w.now + n.skew)
}

func (w *world) start(n *node) {
	const maxKeys = 1000
	n.starts++
	n.ledger = accounts.NewLedger(maxKeys, w.random.Uint64())
	n.agent = accounts.NewAgent(accounts.AgentConfig{
		Node: n.name, MaxKeys: maxKeys, Seed: w.random.Uint64(), Replica: n.ledger, Wake: func() { n.wantsFlush = true },
	})
	var members []string
	for _, member := range w.nodes {
		members = append(members, member.name)
	}
	n.ledger.SetLevel(w.level)
	n.agent.SetLevel(w.level)
	n.ledger.SetMembers(members)
	n.agent.SetMembers(len(members))
	w.recover(n)
	var tick func()
	tick = func() {
		w.follow(n)
		n.ledger.Tick(w.clock(n))
		n.agent.Tick(w.clock(n))
		if n.ledger.Quiet() && n.agent.Quiet() {
			w.on(n, quietTickInterval, tick)
		} else {
			w.on(n, tickInterval, tick)
		}
	}
	w.on(n, w.between(0, tickInterval), tick)
}

func (w *world) setLevel(level feature.Level) {
	w.level = level
	for _, n := range w.nodes {
		n.ledger.SetLevel(level)
		n.agent.SetLevel(level)
	}
}

func (w *world) crash(n *node) {
	if n == w.leader {
		w.depose()
	}
	n.agent = nil
	n.frozenUntil = 0
	n.onShare = false
	for _, r := range w.history {
		if r.node == n && r.ended == never {
			r.lost = true
			r.ended = w.now
		}
	}
}

func (w *world) isolate(n *node, out, in bool) {
	w.net.everCut = true
	for _, other := range w.nodes {
		if other != n {
			w.net.cut[n.index][other.index] = out
			w.net.cut[other.index][n.index] = in
		}
	}
}

func (w *world) heal() { clear(w.net.cut[:]) }

// pump delivers the frames and commits the checkpoint that n's agent and ledger have ready.
func (w *world) pump(n *node) {
	if onShare := n.agent.OnShare(); onShare != n.onShare {
		n.onShare = onShare
		if onShare {
			n.outage++
		}
	}
	if leader := n.knownLeader; n.wantsFlush && leader != nil {
		n.wantsFlush = false
		w.frames = n.agent.Flush(leader.name, w.frames[:0], w.clock(n))
		w.carry(n, leader, (*world).toLedger)
	}
	if n.ledger.Term() == 0 {
		return
	}
	for _, peer := range w.nodes {
		if n.ledger.Ready(peer.name) {
			w.frames = n.ledger.Flush(peer.name, w.frames[:0], w.clock(n))
			w.carry(n, peer, (*world).toAgent)
		}
	}
	if checkpoint := n.ledger.Checkpoint(w.clock(n)); checkpoint != nil {
		w.commit(n, checkpoint)
	}
}

func (w *world) toLedger(from, to *node, frame []byte) error {
	return to.ledger.Receive(from.name, frame, w.clock(to))
}

func (w *world) toAgent(_, to *node, frame []byte) error { return to.agent.Receive(frame, w.clock(to)) }

// carry sends w.frames.
func (w *world) carry(from, to *node, receive func(w *world, from, to *node, frame []byte) error) {
	for w.reader.Reset(w.frames); w.reader.Len() > 0; {
		frame, err := accounts.ReadFrame(&w.reader, make([]byte, 0, w.reader.Len()))
		w.must(err)
		delay := 10 * time.Microsecond
		if from != to {
			delay = w.latency()
			if w.net.cut[from.index][to.index] || w.random.Float64() < w.net.loss {
				w.disturb(resendTime)
				continue
			}
			if w.net.tamper != nil {
				frame = w.net.tamper(frame)
			}
		}
		w.on(to, delay, func() { w.must(receive(w, from, to, frame)) })
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.failf("at %v: %v", w.now, err)
	}
}
