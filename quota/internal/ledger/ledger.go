// Package ledger is the state machine that decides for the whole cluster while
// its node leads, and follows the leader's checkpoints while it does not.
package ledger

import (
	"io"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/store"
)

const (
	// yieldTimeout is how long a ledger that has yielded waits to be deposed before it carries on.
	yieldTimeout = 3 * time.Second
	// maxQuietKeys can be swept in good time by slow ticks.
	maxQuietKeys = 4096
)

// Ledger is not safe for concurrent use. Each method that takes the time may
// leave frames for Flush and a checkpoint for Checkpoint.
type Ledger struct {
	maxKeys int
	seed    uint64
	store   *store.Store
	quotas  *quota.Set
	version uint64
	members []string
	now     bucket.Time
	// lastCheckpointID is the mark of the last checkpoint cut here. It starts at random, unlike any other node's.
	lastCheckpointID uint64
	overflowed       uint64
	// serial numbers grants, rounds and surveys.
	serial uint64
	leaderState
}

// leaderState is what a ledger knows only while it leads. The zero reign is a follower's.
type leaderState struct {
	term uint64
	// baseCheckpointID is below the marks of this reign's checkpoints, whose changes are in the store already.
	baseCheckpointID uint64
	receipts         map[string]*store.Receipt
	openedAt         bucket.Time
	yieldUntil       bucket.Time
	sessions         detmap.Map[string, *session]
	waitingAsks      []waitingAsk
	// retryDue says that something has happened that may let a held ask be decided.
	retryDue bool
	grants   detmap.Map[bucket.Ref, *openGrants]
	pools    detmap.Map[bucket.Ref, *slotPool]
	// waitingPools are those with a ticket that has had no answer yet.
	waitingPools detmap.Map[bucket.Ref, *slotPool]
	fanOuts      detmap.Map[uint64, *fanOut]
	checkpointState
	scratch
}

// New returns a Ledger that follows. The seed must be random, and new at each start.
func New(maxKeys int, seed uint64) *Ledger {
	return &Ledger{maxKeys: maxKeys, seed: seed, lastCheckpointID: seed >> 1, store: store.New(maxKeys, seed), quotas: quota.NewSet(nil, quota.Exemptions{})}
}

func (l *Ledger) advanceClock(now bucket.Time) { l.now = max(l.now, now) }

func (l *Ledger) nextSerial() uint64 {
	l.serial++
	return l.serial
}

// Term returns the term in which the ledger is open, or zero.
func (l *Ledger) Term() uint64 { return l.term }

// Lead opens the ledger. Every checkpoint of earlier terms must have been applied.
func (l *Ledger) Lead(term uint64, now bucket.Time) {
	l.advanceClock(now)
	if term != l.term {
		l.Follow()
		l.leaderState = leaderState{term: term, baseCheckpointID: l.lastCheckpointID, receipts: map[string]*store.Receipt{}, openedAt: l.now}
		l.cutAt = l.now
		l.leaseUntil = l.now.Add(leaseDuration)
		l.syncAccounts()
	}
	l.yieldUntil = 0
	l.retryWaiting()
}

// SetMembers names the nodes whose slots a new leader must hear of.
func (l *Ledger) SetMembers(members []string) {
	l.members = slices.Clone(members)
	l.store.KeepReceipts(func(node string) bool { return slices.Contains(members, node) || l.sessions.Get(node) != nil })
}

// SetQuotas installs a version of the quotas, in log order with Apply.
func (l *Ledger) SetQuotas(quotas *quota.Set, version uint64, now bucket.Time) {
	l.advanceClock(now)
	changed := quotas != l.quotas
	l.quotas = quotas
	l.version = version
	if changed {
		l.syncAccounts()
		l.serveAllPools()
	}
	l.retryWaiting()
}

// syncAccounts drops the accounts of deleted quotas. The leader also carries
// over those of rewritten ones, and its checkpoint tells the others when.
func (l *Ledger) syncAccounts() {
	for id, account := range l.store.Accounts() {
		switch d := l.quotas.ByID(id); {
		case d == nil:
			l.store.Drop(id)
		case l.term != 0 && d.Revision != account.Revision:
			l.rewrite(account, d)
		}
	}
}

// Restoration is a snapshot's accounts on their way into a Ledger.
type Restoration struct {
	store  *store.Store
	quotas *quota.Set
}

// BeginRestore returns a Restoration for the present quotas.
func (l *Ledger) BeginRestore() Restoration {
	return Restoration{store.New(l.maxKeys, l.seed), l.quotas}
}

// Load reads a snapshot. It does not touch the Ledger, which may be in use meanwhile.
func (r Restoration) Load(snapshot io.Reader, now bucket.Time) error {
	return r.store.Load(snapshot, r.quotas, now)
}

// Restore replaces the accounts with those loaded.
func (l *Ledger) Restore(r Restoration) {
	l.store = r.store
	// What was not committed belongs to the accounts that are gone.
	l.next.changes = detmap.Map[uint64, *changes]{}
	if l.inFlight != nil {
		l.inFlight.changes = detmap.Map[uint64, *changes]{}
	}
	l.grants = detmap.Map[bucket.Ref, *openGrants]{}
	if l.term != 0 {
		l.syncAccounts()
		for _, d := range l.quotas.All() {
			l.sendForget(bucket.Ref{Quota: d.ID}, true)
		}
	}
}

// Quiet reports whether so little is going on that ticks may be 50 ms apart.
func (l *Ledger) Quiet() bool {
	return l.now >= l.warmUntil && !l.urgent && l.store.Len() < maxQuietKeys
}

// Tick does what is due by now. Call it every 10 ms, unless Quiet.
func (l *Ledger) Tick(now bucket.Time) {
	l.advanceClock(now)
	if l.term == 0 {
		// By its own clock a follower could drop a bucket that a rewrite, which it has yet to hear of, has kept from filling.
		l.store.Sweep(min(l.now, l.store.LeaderTime()), l.now)
		return
	}
	l.swept = l.store.Sweep(l.now, l.now) || l.swept
	l.tickSessions()
	l.expireGrants()
	for _, s := range l.fanOuts.All() {
		l.finishFanOutIfDone(s)
	}
	l.retryWaiting()
}

// retryWaiting takes up everything that was put off.
func (l *Ledger) retryWaiting() {
	l.retryAsks()
	for _, p := range l.waitingPools.All() {
		l.servePool(p)
	}
}

// Yield stops deciding, calls in the grants and commits even what would soon have refilled.
func (l *Ledger) Yield(now bucket.Time) {
	l.advanceClock(now)
	if l.term == 0 {
		return
	}
	l.yieldUntil = l.now.Add(yieldTimeout)
	for ref, grants := range l.grants.All() {
		l.recall(ref, grants)
	}
	for id, account := range l.store.Accounts() {
		for key, state := range account.All() {
			if shape := account.Shape(key); !needsCheckpoint(shape, state, state.At) && !shape.Advance(state, l.now).Idle() {
				l.markChanged(bucket.Ref{Quota: id, Key: key}, state)
			}
		}
	}
	l.urgent = true
}

func (l *Ledger) yielding() bool { return l.now < l.yieldUntil }

// Yielded reports whether another leader could now take over with nothing lost.
func (l *Ledger) Yielded() bool {
	for _, grants := range l.grants.All() {
		if grants.awaitingReturn(l.now) {
			return false
		}
	}
	return l.inFlight == nil && !l.urgent && l.next.changes.Len() == 0
}

// Balance returns a bucket's state as far as this node knows it.
func (l *Ledger) Balance(rule *bucket.Rule, key quota.Key, now bucket.Time) bucket.State {
	return l.store.Peek(rule, key, now)
}

// Charged returns the last spend of a run of node that this node knows to be charged.
func (l *Ledger) Charged(node string, run uint64) uint64 { return l.store.Charged(node, run) }

// Stats is what a Ledger knows of itself.
type Stats struct {
	Keys       int
	Overflowed uint64
	// Lag is the age of the oldest spend that is not committed.
	Lag time.Duration
	// Blocked counts the blocked keys of each quota that has any. A follower reports none, so that a sum over nodes is true.
	Blocked map[uint64]int
}

// Stats reports on the ledger.
func (l *Ledger) Stats(now bucket.Time) Stats {
	l.advanceClock(now)
	stats := Stats{Keys: l.store.Len(), Overflowed: l.overflowed, Lag: l.lag(), Blocked: map[uint64]int{}}
	for id, account := range l.store.Accounts() {
		if n := account.Blocks(); n > 0 && l.term != 0 {
			stats.Blocked[id] = n
		}
	}
	return stats
}
