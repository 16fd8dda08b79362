// Package limiter runs quota's state machines on a real node: it supplies the
// clock, the goroutines, the waiting and the connection to the leader.
//
// The protocol is described in the package comments of quota/internal/wire,
// agent and ledger.
package limiter

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/timescale"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// Config is what a Limiter needs to know of its node.
type Config struct {
	NodeID string
	// MaxKeys bounds the buckets kept in memory. Zero means four million.
	MaxKeys int
	Logger  hclog.Logger
	// Multiplier stretches the timeouts of the link between agents and the ledger.
	Multiplier timescale.Multiplier
	// Paced makes a request that had to wait take a turn in package pace before it goes on. One commit
	// can end the wait of every request on the node.
	Paced bool
	// OnAlerts, if set, is given the alerts that this node has raised as the leader, once they are committed.
	// It must return only when they are written: until then, the next leader would give them out again.
	OnAlerts func([]billing.Alert)
}

// Cluster is what a Limiter needs of Raft and the peer port.
type Cluster interface {
	// DialLedger opens an authenticated, encrypted stream that ends in that node's Serve.
	DialLedger(ctx context.Context, nodeID string) (net.Conn, error)
	// CommitCheckpoint puts checkpoint through the Raft log. It is applied only if it was appended in term.
	CommitCheckpoint(ctx context.Context, term uint64, checkpoint []byte) error
	// ConfirmLeadership returns nil if a majority of voters, asked after the call, know of no term after term.
	ConfirmLeadership(ctx context.Context, term uint64) error
}

// ErrNoLeader means that no open ledger answered in time.
var ErrNoLeader = errors.New("the leader is unreachable, so the quota's counters cannot be read or reset")

const (
	defaultMaxKeys    = 4_000_000
	tickInterval      = 10 * time.Millisecond
	quietTickInterval = 50 * time.Millisecond
	// handoverTimeout bounds Yield and Drain, even if their context allows longer. A Yield may need two
	// commits, which take over a second each with fsyncs of 250 ms.
	handoverTimeout = 3 * time.Second
)

// Limiter admits requests on one node, and keeps the ledger while that node leads.
type Limiter struct {
	node       string
	logger     hclog.Logger
	multiplier timescale.Multiplier
	paced      bool
	onAlerts   func([]billing.Alert)
	clock      clock
	agent      *accounts.Agent
	ledger     *lockedLedger
	// agentReady says that the agent has frames to send.
	agentReady signal
	// disconnect ends followLeader's present connection. SetLeader calls it when the leader changes.
	disconnect atomic.Pointer[context.CancelFunc]
	// waiters holds *waiter values for reuse.
	waiters  sync.Pool
	activity activityCounts

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// signal wakes one goroutine. Raising it several times before that goroutine runs wakes it once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// await waits for the signal, and reports false if ctx ends first.
func (s signal) await(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-s:
	}
	// The scheduler runs a woken goroutine ahead of the others. Yield to them first, so that their
	// messages go into one batch and not one write each.
	runtime.Gosched()
	select {
	case <-s:
	default:
	}
	return true
}

// New returns a Limiter that reaches no other node until Start.
func New(config Config) *Limiter {
	maxKeys := cmp.Or(config.MaxKeys, defaultMaxKeys)
	l := &Limiter{node: config.NodeID, logger: config.Logger, multiplier: config.Multiplier, paced: config.Paced, agentReady: newSignal()}
	if l.logger == nil {
		l.logger = hclog.NewNullLogger()
	}
	l.activity.refusals.maxKeys = maxRefusedKeys
	l.activity.admissions.maxKeys = maxSampledKeys
	l.onAlerts = config.OnAlerts
	l.clock.start = time.Now()
	l.clock.startWall = wallclock.Now().UnixNano()
	l.ctx, l.stop = context.WithCancel(context.Background())
	l.ledger = newLockedLedger(accounts.NewLedger(maxKeys, rand.Uint64()))
	l.ledger.machine.SetMultiplier(config.Multiplier)
	l.agent = accounts.NewAgent(accounts.AgentConfig{
		Node: config.NodeID, MaxKeys: maxKeys, Seed: rand.Uint64(), Replica: l.ledger, Wake: l.agentReady.raise,
		Multiplier: config.Multiplier,
	})
	return l
}

// Start begins the background work.
func (l *Limiter) Start(cluster Cluster) {
	l.workers.Go(l.tickLoop)
	l.workers.Go(l.alertLoop)
	l.workers.Go(func() { l.commitLoop(cluster) })
	l.workers.Go(func() { l.followLeader(cluster) })
}

// Close ends the background work and every wait.
func (l *Limiter) Close() {
	l.stop()
	l.agent.Close(l.clock.now())
	l.workers.Wait()
}

// tickLoop ticks the agent and the ledger, and logs when the node enters or leaves degraded mode.
func (l *Limiter) tickLoop() {
	timer := time.NewTimer(tickInterval)
	defer timer.Stop()
	for onShare := false; ; {
		select {
		case <-l.ctx.Done():
			return
		case <-timer.C:
		}
		timer.Reset(l.step())
		if l.agent.OnShare() == onShare {
			continue
		}
		onShare = !onShare
		if onShare {
			l.logger.Warn("leader unreachable; degraded mode: enforcing a 1/N share of each quota")
		} else {
			l.logger.Info("leader reachable again; enforcing cluster-wide quotas")
		}
	}
}

// step ticks the ledger and the agent, and returns the time until the next tick.
func (l *Limiter) step() time.Duration {
	l.followWallClock()
	var quiet bool
	l.ledger.do(func(ledger *accounts.Ledger) {
		ledger.Tick(l.clock.now())
		quiet = ledger.Quiet()
	})
	l.agent.Tick(l.clock.now())
	if quiet && l.agent.Quiet() {
		return quietTickInterval
	}
	return tickInterval
}

// SetQuotas installs version index of the quotas. The Raft state machine calls it, in log order with ApplyCheckpoint.
func (l *Limiter) SetQuotas(quotas *quota.Set, index uint64) {
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.SetQuotas(quotas, index, l.clock.now()) })
	l.agent.SetQuotas(quotas, index, l.clock.now())
}

// SetMembers names every member, voting or not.
func (l *Limiter) SetMembers(members []string) {
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.SetMembers(members) })
	l.agent.SetMembers(len(members))
}

// SetLevel gives the cluster's feature level. The Raft state machine calls it.
func (l *Limiter) SetLevel(level feature.Level) {
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.SetLevel(level) })
	l.agent.SetLevel(level)
}

// SetLeader names the leader, or "" when none is known.
func (l *Limiter) SetLeader(leader string, term uint64) {
	l.ledger.do(func(ledger *accounts.Ledger) {
		// Close the ledger unless the call is about an earlier term, which can arrive after Lead.
		if own := ledger.Term(); term > own || (leader != l.node && (term == own || term == 0)) {
			ledger.Follow()
		}
	})
	before := l.agent.Leader()
	l.agent.SetLeader(leader, term, l.clock.now())
	if disconnect := l.disconnect.Load(); disconnect != nil && l.agent.Leader() != before {
		(*disconnect)()
	}
}

// Lead opens the ledger, once this node leads in term and has applied every entry of earlier terms.
// It also opens it again after a Yield that led to no step-down.
func (l *Limiter) Lead(term uint64) {
	l.followWallClock()
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.Lead(term, l.clock.now()) })
	l.SetLeader(l.node, term)
}

// Yield stops deciding and commits everything, before a planned step-down.
// If the node still leads 3 s later, the ledger carries on.
func (l *Limiter) Yield(ctx context.Context) error {
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.Yield(l.clock.now()) })
	return l.pollUntil(ctx, func() (yielded bool) {
		l.ledger.do(func(ledger *accounts.Ledger) { yielded = ledger.Yielded() })
		return yielded
	})
}

// Drain hands back grants and slots and reports spending, before the node exits.
func (l *Limiter) Drain(ctx context.Context) {
	l.agent.Drain(l.clock.now())
	// A node in degraded mode waits too, if it has spending to report: an election may be about to end.
	if err := l.pollUntil(ctx, l.agent.Drained); err != nil {
		l.logger.Warn("quota drain incomplete: the leader has not confirmed this node's last usage", "error", err)
	}
}

// pollUntil waits for done to report true, for at most handoverTimeout.
func (l *Limiter) pollUntil(ctx context.Context, done func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, l.multiplier.Scale(handoverTimeout))
	defer cancel()
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for !done() {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		case <-l.ctx.Done():
			return net.ErrClosed
		}
	}
	return nil
}

// ApplyCheckpoint applies a committed checkpoint to the replicated accounts.
func (l *Limiter) ApplyCheckpoint(checkpoint []byte) (err error) {
	l.ledger.do(func(ledger *accounts.Ledger) { err = ledger.Apply(checkpoint, l.clock.now()) })
	return err
}

// Snapshot captures the replicated accounts cheaply, to be written concurrently.
func (l *Limiter) Snapshot() (snapshot io.WriterTo) {
	l.ledger.do(func(ledger *accounts.Ledger) { snapshot = ledger.Snapshot() })
	return snapshot
}

// Restore replaces the replicated accounts. Call SetQuotas with the snapshot's quotas first.
// It reads no further than the snapshot's end, and changes nothing if it fails.
func (l *Limiter) Restore(snapshot io.Reader) error {
	l.ledger.mu.Lock()
	restoration := l.ledger.machine.BeginRestore()
	l.ledger.mu.Unlock()
	if err := restoration.Load(snapshot, l.clock.now()); err != nil {
		return err
	}
	l.ledger.do(func(ledger *accounts.Ledger) { ledger.Restore(restoration) })
	return nil
}
