package sim

import (
	"bytes"
	"container/heap"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

const (
	ms           = time.Millisecond
	tickInterval = 10 * ms
	never        = time.Duration(1 << 62)
)

// world is a cluster with its network, its Raft log and its clients. Its time runs from zero; each node
// reads it with some skew.
type world struct {
	random *rand.Rand
	now    time.Duration
	events events
	serial int
	nodes  []*node
	net    network
	raft
	history []*request
	// violations lists the broken promises found so far.
	violations []string
	flaw       flaw
	figures    figures
}

// network delays each frame by itself, and so reorders them.
type network struct {
	delay, jitter time.Duration
	loss          float64
	cut           map[[2]int]bool
	// tamper may change the frames that pass between nodes.
	tamper func([]byte) []byte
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

type event struct {
	at     time.Duration
	serial int
	run    func()
}

type events []*event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || (e[i].at == e[j].at && e[i].serial < e[j].serial)
}
func (e *events) Push(x any) { *e = append(*e, x.(*event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func newWorld(random *rand.Rand, size int, net network, flaw flaw) *world {
	w := &world{random: random, net: net, flaw: flaw, figures: figures{}}
	w.net.cut = map[[2]int]bool{}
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

func (w *world) after(d time.Duration, run func()) {
	w.serial++
	heap.Push(&w.events, &event{w.now + d, w.serial, run})
}

func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := heap.Pop(&w.events).(*event)
		w.now = e.at
		e.run()
	}
	w.now = end
}

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Int64N(int64(most-least)+1))
}

func (w *world) latency() time.Duration { return w.between(w.net.delay, w.net.delay+w.net.jitter) }

// clock starts at noon, far from the end of a calendar day.
func (w *world) clock(n *node) accounts.Time {
	const noon = 1_800_014_400 * time.Second
	return accounts.Time(noon + w.now + n.skew)
}

// on runs step on n after d, or later if n is frozen then. It does nothing if n has crashed meanwhile.
func (w *world) on(n *node, d time.Duration, step func()) {
	life := n.starts
	w.after(d, func() {
		switch {
		case n.starts != life || n.agent == nil:
		case w.now < n.frozenUntil:
			w.on(n, n.frozenUntil-w.now+w.between(0, ms), step)
		default:
			step()
			w.pump(n)
		}
	})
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
	n.ledger.SetMembers(members)
	n.agent.SetMembers(len(members))
	w.recover(n)
	var tick func()
	tick = func() {
		w.follow(n)
		n.ledger.Tick(w.clock(n))
		n.agent.Tick(w.clock(n))
		if n.ledger.Quiet() && n.agent.Quiet() {
			w.on(n, 5*tickInterval, tick)
		} else {
			w.on(n, tickInterval, tick)
		}
	}
	w.on(n, w.between(0, tickInterval), tick)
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
	for _, other := range w.nodes {
		if other != n {
			w.net.cut[[2]int{n.index, other.index}] = out
			w.net.cut[[2]int{other.index, n.index}] = in
		}
	}
}

func (w *world) heal() { clear(w.net.cut) }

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
		w.carry(n, leader, n.agent.Flush(leader.name, nil, w.clock(n)), func(frame []byte) error {
			return leader.ledger.Receive(n.name, frame, w.clock(leader))
		})
	}
	if n.ledger.Term() == 0 {
		return
	}
	for _, peer := range w.nodes {
		if n.ledger.Ready(peer.name) {
			w.carry(n, peer, n.ledger.Flush(peer.name, nil, w.clock(n)), func(frame []byte) error {
				return peer.agent.Receive(frame, w.clock(peer))
			})
		}
	}
	if checkpoint := n.ledger.Checkpoint(w.clock(n)); checkpoint != nil {
		w.commit(n, checkpoint)
	}
}

func (w *world) carry(from, to *node, frames []byte, receive func([]byte) error) {
	for r := bytes.NewReader(frames); r.Len() > 0; {
		frame, err := accounts.ReadFrame(r, nil)
		w.must(err)
		delay := 10 * time.Microsecond
		if from != to {
			delay = w.latency()
			if w.net.cut[[2]int{from.index, to.index}] || w.random.Float64() < w.net.loss {
				continue
			}
			if w.net.tamper != nil {
				frame = w.net.tamper(frame)
			}
		}
		w.on(to, delay, func() { w.must(receive(frame)) })
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.failf("at %v: %v", w.now, err)
	}
}
