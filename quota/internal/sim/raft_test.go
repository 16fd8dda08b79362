package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// raft is what a ledger sees of consensus: one log that only a leader with a
// quorum can add to, and leaders that learn late that they are deposed.
type raft struct {
	log    []entry
	term   uint64
	leader *node
	// leaderSeen is when the leader last had its quorum.
	leaderSeen, electionAt time.Duration
	// losses are the times at which a leader lost its quorum without having yielded.
	losses []time.Duration
	// breaks are the times of earlier losses of a quorum that has been back only since backAt, which is
	// too short for a failed commit to have been retried.
	breaks []time.Duration
	backAt time.Duration
}

type entry struct {
	at         time.Duration
	checkpoint []byte
	quotas     []*quota.Definition
}

// replica is one node's part in raft.
type replica struct {
	applied     int
	quotas      []*quota.Definition
	knownLeader *node
	knownTerm   uint64
	// quorumSeen is when the node, as leader, last had a quorum.
	quorumSeen time.Duration
	// stalledUntil is when the node goes on applying the log.
	stalledUntil time.Duration
	disk         savedSnapshot
}

type savedSnapshot struct {
	applied  int
	quotas   []*quota.Definition
	accounts []byte
}

const (
	quorumTimeout = 500 * ms
	diskTime      = 2 * ms
	// applyDelay is how late a follower hears of a commit.
	applyDelay = 50 * ms
)

func (w *world) awake(n *node) bool { return n.agent != nil && w.now >= n.frozenUntil }

func (w *world) connected(a, b *node) bool {
	return w.awake(a) && w.awake(b) && !w.net.cut[a.index][b.index] && !w.net.cut[b.index][a.index]
}

func (w *world) hasQuorum(n *node) bool {
	votes := 0
	for _, other := range w.nodes {
		if w.connected(n, other) {
			votes++
		}
	}
	return 2*votes > len(w.nodes)
}

func (w *world) watchLeader() {
	w.after(tickInterval, w.watchLeader)
	switch {
	case w.leader != nil && w.hasQuorum(w.leader):
		if w.now-w.leaderSeen > tickInterval {
			w.breaks = append(w.breaks, w.leaderSeen)
			w.backAt = w.now
		} else if w.now-w.backAt > 100*ms {
			w.breaks = nil
		}
		w.leaderSeen = w.now
	case w.leader != nil && w.now-w.leaderSeen > quorumTimeout:
		w.depose()
	case w.leader == nil && w.now >= w.electionAt:
		if candidate := w.nodes[w.random.IntN(len(w.nodes))]; w.hasQuorum(candidate) {
			w.elect(candidate)
		}
	}
}

func (w *world) depose() {
	w.losses = append(append(w.losses, w.breaks...), w.leaderSeen)
	w.breaks = nil
	w.electionAt = w.leaderSeen + w.between(quorumTimeout+50*ms, 1500*ms)
	w.leader = nil
}

func (w *world) elect(n *node) {
	w.term++
	w.disturb(w.handoverTime())
	w.leader = n
	w.leaderSeen = w.now
	n.quorumSeen = w.now
	w.apply(n, w.now)
	n.ledger.Lead(w.term, w.clock(n))
	w.follow(n)
}

// handoverTime bounds both a leader's yielding, and the time until every node has a session with the next.
func (w *world) handoverTime() time.Duration { return grantLife + 4*w.roundTrip() }

// stepDown hands over to the next node as planned.
func (w *world) stepDown() {
	old := w.leader
	old.ledger.Yield(w.clock(old))
	w.disturb(w.handoverTime())
	var wait func()
	wait = func() {
		switch next := w.nodes[(old.index+1)%len(w.nodes)]; {
		case w.leader != old:
		case !old.ledger.Yielded():
			w.on(old, ms, wait)
		case w.connected(old, next) && w.hasQuorum(next):
			old.ledger.Follow()
			w.elect(next)
		default:
			old.ledger.Lead(w.term, w.clock(old))
		}
	}
	w.on(old, 0, wait)
}

// follow does for n what Raft would between two ticks.
func (w *world) follow(n *node) {
	reachable := w.leader != nil && w.connected(n, w.leader)
	if n == w.leader && w.hasQuorum(n) {
		n.quorumSeen = w.now
	}
	if n != w.leader && (reachable || w.now-n.quorumSeen > quorumTimeout) {
		n.ledger.Follow()
	}
	if !reachable {
		return
	}
	w.apply(n, w.now-applyDelay)
	if n.knownTerm != w.term {
		n.knownLeader = w.leader
		n.knownTerm = w.term
		n.agent.SetLeader(w.leader.name, w.term, w.clock(n))
	}
}

func (w *world) apply(n *node, until time.Duration) {
	for n.applied < len(w.log) && w.log[n.applied].at <= until && w.now >= n.stalledUntil {
		e := w.log[n.applied]
		n.applied++
		if e.checkpoint == nil {
			w.install(n, e.quotas)
		} else {
			w.must(n.ledger.Apply(e.checkpoint, w.clock(n)))
		}
	}
}

func (w *world) install(n *node, quotas []*quota.Definition) {
	n.quotas = quotas
	n.agent.SetQuotas(quota.NewSet(quotas, quota.Exemptions{}), uint64(n.applied), w.clock(n))
	if w.flaw.quotas != nil {
		quotas = slices.Clone(quotas)
		for i, d := range quotas {
			quotas[i] = new(*d)
			w.flaw.quotas(quotas[i])
		}
	}
	n.ledger.SetQuotas(quota.NewSet(quotas, quota.Exemptions{}), uint64(n.applied), w.clock(n))
}

func (w *world) commit(n *node, checkpoint []byte) {
	term := n.ledger.Term()
	stored := !n.ledger.Renewing() && !w.flaw.losesCheckpoints
	w.on(n, w.latency()+diskTime, func() {
		ok := n == w.leader && term == w.term && w.hasQuorum(n)
		if ok && stored {
			w.log = append(w.log, entry{at: w.now, checkpoint: checkpoint})
		}
		// The leader may die between the commit and hearing of it.
		w.on(n, max(w.latency(), n.stalledUntil-w.now), func() {
			if ok {
				w.apply(n, w.now)
			}
			n.ledger.Committed(term, ok, w.clock(n))
		})
	})
}

func (w *world) snapshot(n *node) {
	var saved bytes.Buffer
	_, err := n.ledger.Snapshot().WriteTo(&saved)
	w.must(err)
	n.disk = savedSnapshot{n.applied, n.quotas, saved.Bytes()}
}

// recover starts n from its snapshot and what it had applied of the log.
func (w *world) recover(n *node) {
	had := n.applied
	n.replica = replica{disk: n.disk, applied: n.disk.applied}
	if n.disk.accounts != nil {
		w.install(n, n.disk.quotas)
		restoration := n.ledger.BeginRestore()
		w.must(restoration.Load(bytes.NewReader(n.disk.accounts), w.clock(n)))
		n.ledger.Restore(restoration)
	}
	if had > 0 {
		w.apply(n, w.log[had-1].at)
	}
}
