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

// lockedLedger guards the ledger, and wakes whoever has to carry what it puts out.
// The agent calls it under its own lock, so nothing under mu may call the agent.
type lockedLedger struct {
	mu            sync.Mutex
	machine       *accounts.Ledger
	peers         []*peer
	checkpointDue signal
}

// peer is the way to one node's agent.
type peer struct {
	node  string
	ready signal
}

func newLockedLedger(machine *accounts.Ledger) *lockedLedger {
	return &lockedLedger{machine: machine, checkpointDue: newSignal()}
}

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
}

// attach makes ready the way to node, in place of any older one, until detach is called.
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

// commitLoop puts checkpoints through the log, one at a time. All that happens
// during one goes into the next, which is what batches strict quotas.
func (l *Limiter) commitLoop(cluster Cluster) {
	for l.ledger.checkpointDue.await(l.ctx) {
		var checkpoint []byte
		var term uint64
		l.ledger.do(func(ledger *accounts.Ledger) {
			checkpoint = ledger.Checkpoint(l.clock.now())
			term = ledger.Term()
		})
		if checkpoint == nil {
			continue
		}
		ctx, cancel := context.WithTimeout(l.ctx, commitTimeout)
		err := cluster.CommitCheckpoint(ctx, term, checkpoint)
		cancel()
		if err != nil {
			l.logger.Debug("a checkpoint was not committed", "term", term, "error", err)
		}
		l.ledger.do(func(ledger *accounts.Ledger) { ledger.Committed(term, err == nil, l.clock.now()) })
	}
}

// Serve answers one peer until its stream ends.
func (l *Limiter) Serve(node string, conn net.Conn) {
	ready := newSignal()
	defer l.ledger.attach(node, ready)()
	err := pumpFrames(l.ctx, conn, ready,
		func(frames []byte) []byte { return l.flushLedger(node, frames) },
		func(frame []byte) error { return l.deliverToLedger(node, frame) })
	l.logger.Debug("a peer's link to the ledger has ended", "peer", node, "error", err)
}

func (l *Limiter) flushLedger(node string, frames []byte) []byte {
	l.ledger.do(func(ledger *accounts.Ledger) { frames = ledger.Flush(node, frames, l.clock.now()) })
	return frames
}

func (l *Limiter) deliverToLedger(node string, frame []byte) (err error) {
	l.ledger.do(func(ledger *accounts.Ledger) { err = ledger.Receive(node, frame, l.clock.now()) })
	return err
}
