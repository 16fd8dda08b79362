package limiter

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// commitTimeout bounds the wait for one checkpoint.
const commitTimeout = 5 * time.Second

// lockedLedger is the ledger behind a mutex. It also wakes the goroutines that send the ledger's frames
// and commit its checkpoints.
type lockedLedger struct {
	// mu guards machine and peers. The agent calls Balance and Charged under its own lock, so code that
	// holds mu must never call the agent.
	mu      sync.Mutex
	machine *accounts.Ledger
	// peers has at most one entry for each node.
	peers         []*peer
	checkpointDue signal
	alertsDue     signal
}

// peer is the connection to one node's agent. Raising ready wakes the goroutine that writes to it.
type peer struct {
	node  string
	ready signal
}

func newLockedLedger(machine *accounts.Ledger) *lockedLedger {
	return &lockedLedger{machine: machine, checkpointDue: newSignal(), alertsDue: newSignal()}
}

// do runs step under the lock, and then signals whatever frames or checkpoint it left.
func (l *lockedLedger) do(step func(*accounts.Ledger)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	step(l.machine)
	for _, p := range l.peers {
		if l.machine.Ready(p.node) {
			p.ready.raise()
		}
	}
	if l.machine.CheckpointDue() {
		l.checkpointDue.raise()
	}
	if l.machine.HasAlerts() {
		l.alertsDue.raise()
	}
}

// attach has ready raised whenever there are frames for node, until detach is called. It replaces any
// earlier signal for that node.
func (l *lockedLedger) attach(node string, ready signal) (detach func()) {
	p := &peer{node, ready}
	l.do(func(*accounts.Ledger) {
		l.peers = append(slices.DeleteFunc(l.peers, func(old *peer) bool { return old.node == node }), p)
	})
	return func() {
		l.do(func(*accounts.Ledger) {
			l.peers = slices.DeleteFunc(l.peers, func(each *peer) bool { return each == p })
		})
	}
}

// Balance lets the agent read this node's copy of the accounts.
func (l *lockedLedger) Balance(rule *accounts.Rule, key quota.Key, now accounts.Time) accounts.State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.machine.Balance(rule, key, now)
}

// Charged lets the agent see how many of its spends this node's copy holds.
func (l *lockedLedger) Charged(node string, run uint64) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.machine.Charged(node, run)
}

// commitLoop puts checkpoints through the log, one at a time. Everything decided during one commit goes
// into the next, so requests to strict quotas share commits.
func (l *Limiter) commitLoop(cluster Cluster) {
	for l.ledger.checkpointDue.await(l.ctx) {
		var checkpoint []byte
		var term uint64
		var renewing bool
		l.ledger.do(func(ledger *accounts.Ledger) {
			checkpoint = ledger.Checkpoint(l.clock.now())
			term = ledger.Term()
			renewing = ledger.Renewing()
		})
		if checkpoint == nil {
			continue
		}
		ctx, cancel := context.WithTimeout(l.ctx, l.multiplier.Scale(commitTimeout))
		var err error
		if renewing {
			err = cluster.ConfirmLeadership(ctx, term)
		} else {
			err = cluster.CommitCheckpoint(ctx, term, checkpoint)
		}
		cancel()
		if err != nil {
			l.logger.Debug("quota checkpoint failed to commit", "term", term, "error", err)
		}
		l.ledger.do(func(ledger *accounts.Ledger) { ledger.Committed(term, err == nil, l.clock.now()) })
	}
}

// Serve answers one peer until its stream ends.
func (l *Limiter) Serve(node string, conn net.Conn) {
	ready := newSignal()
	defer l.ledger.attach(node, ready)()
	err := l.pumpFrames(l.ctx, conn, ready,
		func(frames []byte) []byte { return l.flushLedger(node, frames) },
		func(frame []byte) error { return l.deliverToLedger(node, frame) })
	l.logger.Debug("peer disconnected from the ledger", "peer", node, "error", err)
}

func (l *Limiter) flushLedger(node string, frames []byte) []byte {
	l.ledger.do(func(ledger *accounts.Ledger) { frames = ledger.Flush(node, frames, l.clock.now()) })
	return frames
}

func (l *Limiter) deliverToLedger(node string, frame []byte) (err error) {
	l.ledger.do(func(ledger *accounts.Ledger) { err = ledger.Receive(node, frame, l.clock.now()) })
	return err
}
