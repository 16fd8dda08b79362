package ledger

import (
	"io"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/timescale"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/listing"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/waitq"
)

const (
	// yieldTimeout is how long a ledger stays paused after Yield. If its node still leads by then, it
	// decides again.
	yieldTimeout = 3 * time.Second
	// maxQuietKeys is the number of keys up to which the slow ticks of a Quiet ledger sweep often enough.
	maxQuietKeys = 4096
)

// Ledger is not safe for concurrent use. Each method that takes the time may
// leave frames for Flush and a checkpoint for Checkpoint.
type Ledger struct {
	maxKeys int
	seed    uint64
	// multiplier stretches the waits for nodes, but not the lease.
	multiplier timescale.Multiplier
	// store holds the committed accounts and, on the leader, also the changes that await a checkpoint.
	store  *store.Store
	quotas *quota.Set
	// version is the version of quotas, to compare with the one in an Ask or Acquire.
	version uint64
	// regrouped holds, by their old IDs, the quotas whose group_by has changed.
	regrouped map[uint64]*regroupedQuota
	// regroupedInUse holds those of them that may have an account in the store.
	regroupedInUse detmap.Map[uint64, *regroupedQuota]
	members        []string
	// tenants holds the IDs of each tenant's quotas.
	tenants map[string][]uint64
	// level is the cluster's feature level.
	level feature.Level
	// now is the latest time that any caller has passed in. It never goes back.
	now bucket.Time
	// clockAhead is how far now is ahead of the time of day, as of steppedBackAt.
	clockAhead    time.Duration
	steppedBackAt bucket.Time
	// lastCheckpointID is the ID of the last checkpoint made here. It starts at a random number, so that
	// no other ledger uses the same IDs.
	lastCheckpointID uint64
	// committed holds the IDs of this ledger's checkpoints that are in the store and are known to be committed.
	// Apply may come long after that is known, even after the term has ended, and must not repeat them.
	committed  idRange
	overflowed uint64
	// serial is the last number given to a grant, a ticket, a poll round or a fan-out.
	serial uint64
	leaderState
}

// idRange is the IDs above after, up to and including last.
type idRange struct{ after, last uint64 }

func (r idRange) has(id uint64) bool { return r.after < id && id <= r.last }

// leaderState is what a ledger keeps only while it leads. On a follower it is the zero value.
type leaderState struct {
	// term is the Raft term in which the ledger leads, or zero on a follower.
	term uint64
	// baseCheckpointID is lastCheckpointID as of Lead. Checkpoints numbered above it, up to
	// lastCheckpointID, were made by this ledger in this term. Apply skips them, because their changes
	// went into the store when they were decided.
	baseCheckpointID uint64
	// receipts holds the working copy of each node's receipt. The store has the committed one.
	receipts map[string]*store.Receipt
	openedAt bucket.Time
	// yieldUntil is when the pause that Yield began ends. Nothing is decided before then.
	yieldUntil bucket.Time
	// slowlyFlushed says that a checkpoint begun since Yield is committed, and took longer than the lease.
	slowlyFlushed bool
	// sessions holds the newest session of each node.
	sessions detmap.Map[string, *session]
	// waitingAsks is in order of arrival.
	waitingAsks []waitingAsk
	// waitingUsage holds the Usage calls that wait for recalled grants, each for at most bulkReturnWait.
	waitingUsage []pendingCall
	// heldReplies holds the verdicts that wait for their tokens to refill. Each is of an open ask, and is
	// held for at most maxLateness.
	heldReplies []deferredReply
	// retryDue says that a message has returned tokens or ended a recall, so Receive must try waitingAsks
	// again.
	retryDue bool
	// grants has an entry only for a bucket with at least one open grant.
	grants detmap.Map[bucket.Ref, *openGrants]
	pools  detmap.Map[bucket.Ref, *slotPool]
	// waitingPools holds the pools that each tick must serve again: those with an unanswered ticket, or
	// with a queue that could not be served.
	waitingPools detmap.Map[bucket.Ref, *slotPool]
	fanOuts      detmap.Map[uint64, *fanOut]
	listings     listing.Queue
	// attempts has an entry only for a bucket with an unsettled attempt or a claim.
	attempts detmap.Map[bucket.Ref, *openAttempts]
	names    recentNames
	closingState
	alertState
	// debtors holds exactly the asks that stand in lines.
	debtors detmap.Map[queuedAsk, *waitq.Debtor[queuedAsk]]
	lines   waitq.Lines[queuedAsk]
	// limits has an entry for each key of an adaptive quota that has had traffic lately.
	limits detmap.Map[bucket.Ref, *adaptiveLimit]
	refundState
	checkpointState
	scratch
}

// New returns a Ledger that follows. The seed must be random, and new at each start.
func New(maxKeys int, seed uint64) *Ledger {
	return &Ledger{
		maxKeys: maxKeys, seed: seed, lastCheckpointID: seed >> 1, store: store.New(maxKeys, seed),
		quotas: quota.NewSet(nil, quota.Exemptions{}), regrouped: map[uint64]*regroupedQuota{},
	}
}

// SetMultiplier stretches the ledger's waits for nodes. Call it before Lead.
func (l *Ledger) SetMultiplier(multiplier timescale.Multiplier) { l.multiplier = multiplier }

func (l *Ledger) advanceClock(now bucket.Time) { l.now = max(l.now, now) }

func (l *Ledger) nextSerial() uint64 {
	l.serial++
	return l.serial
}

// Term returns the term in which the ledger is open, or zero.
func (l *Ledger) Term() uint64 { return l.term }

// Lead opens the ledger, with a first lease that starts now. The node must have just proved that it leads
// in term, and have applied every checkpoint of earlier terms. Calling it again in the same term only ends
// a Yield.
func (l *Ledger) Lead(term uint64, now bucket.Time) {
	l.advanceClock(now)
	if term != l.term {
		l.Follow()
		l.leaderState = leaderState{term: term, baseCheckpointID: l.lastCheckpointID, receipts: map[string]*store.Receipt{}, openedAt: l.now}
		l.cutAt = l.now
		l.storedAt = l.now
		l.leaseUntil = l.now.Add(leaseDuration)
		l.syncAccounts()
		// Every checkpoint of an earlier term that will ever be committed has been applied.
		l.resumeAlerts()
	}
	l.yieldUntil = 0
	l.retryWaiting()
}

// SetMembers names the members. A new leader waits to hear of their slots, and the receipts of other nodes
// are dropped.
func (l *Ledger) SetMembers(members []string) {
	l.members = slices.Clone(members)
	l.store.KeepReceipts(func(node string) bool { return slices.Contains(members, node) || l.sessions.Get(node) != nil })
}

// SetLevel gives the cluster's feature level. No message or checkpoint record above it leaves the ledger.
func (l *Ledger) SetLevel(level feature.Level) {
	l.level = level
	l.store.KeepsDeleted = level > feature.First
	l.store.KeepsPeriods = level > feature.First
	for _, s := range l.sessions.All() {
		s.link.Level = level
	}
}

// SetQuotas installs a version of the quotas, in log order with Apply.
func (l *Ledger) SetQuotas(quotas *quota.Set, version uint64, now bucket.Time) {
	l.advanceClock(now)
	old := l.quotas
	l.quotas = quotas
	l.version = version
	if quotas != old {
		l.noteRegrouped(old)
		l.indexTenants(old)
		l.store.BringBack(quotas)
		l.recallOutdatedGrants()
		for id := range quotas.ChangedSince(old) {
			l.syncAccount(id)
		}
		l.serveAllPools()
	}
	l.retryWaiting()
}

func (l *Ledger) syncAccounts() {
	for id := range l.store.Accounts() {
		l.syncAccount(id)
	}
}

// syncAccount retires the account of a deleted quota. The leader also converts that of a rewritten quota;
// followers convert theirs when its checkpoint says so, as of the same time.
func (l *Ledger) syncAccount(id uint64) {
	switch account, d := l.store.Account(id), l.quotas.ByID(id); {
	case account == nil:
	case d == nil:
		l.retire(id)
	case l.term != 0 && d.Revision != account.Revision:
		l.rewrite(account, d)
	case d.Overrides != account.Overrides:
		l.setOverrides(account, d)
	}
}

// Restoration is a snapshot's accounts on their way into a Ledger.
type Restoration struct {
	store  *store.Store
	quotas *quota.Set
}

// BeginRestore returns a Restoration for the present quotas.
func (l *Ledger) BeginRestore() Restoration {
	empty := store.New(l.maxKeys, l.seed)
	empty.KeepsDeleted = l.store.KeepsDeleted
	empty.KeepsPeriods = l.store.KeepsPeriods
	return Restoration{empty, l.quotas}
}

// Load reads a snapshot. It does not touch the Ledger, which may be in use meanwhile.
func (r Restoration) Load(snapshot io.Reader, now bucket.Time) error {
	return r.store.Load(snapshot, r.quotas, now)
}

// Restore replaces the accounts with those loaded.
func (l *Ledger) Restore(r Restoration) {
	l.store = r.store
	l.committed = idRange{}
	// The uncommitted changes and the grants refer to the accounts that were just replaced.
	l.next.changes = detmap.Map[uint64, *changes]{}
	l.next.book = bookChanges{}
	if l.inFlight != nil {
		l.inFlight.changes = detmap.Map[uint64, *changes]{}
		l.inFlight.book = bookChanges{}
	}
	l.closing = nil
	l.alertState = alertState{}
	l.grants = detmap.Map[bucket.Ref, *openGrants]{}
	if l.term != 0 {
		l.syncAccounts()
		l.resumeAlerts()
		for _, d := range l.quotas.All() {
			l.sendForget(bucket.Ref{Quota: d.ID}, true)
		}
	}
}

// Quiet reports whether so little is going on that ticks may be 50 ms apart.
func (l *Ledger) Quiet() bool {
	return l.now >= l.warmUntil && !l.urgent && l.store.Len() < maxQuietKeys && l.listings.Idle() && l.lines.Empty()
}

// Tick does what is due by now. Call it every 10 ms, unless Quiet.
func (l *Ledger) Tick(now bucket.Time) {
	l.advanceClock(now)
	l.expireRegrouped()
	l.store.ExpireDeleted(l.wall())
	l.expireBooks()
	if l.term == 0 {
		// A follower sweeps only up to the time of the last checkpoint. By its own clock it could drop a
		// bucket as full, although a rewrite that it has not applied yet has slowed the refill.
		l.store.Sweep(min(l.wall(), l.store.LeaderTime()), l.now)
		return
	}
	l.needsHousekeeping = l.store.Sweep(l.wall(), l.now) || l.needsHousekeeping
	l.redateFutureBuckets()
	l.tickPeriods()
	l.tickSessions()
	l.expireGrants()
	l.sendDueReplies()
	l.serveLines()
	l.tickLimits()
	l.listings.Step()
	l.expireAttempts()
	l.expireHistories()
	for _, s := range l.fanOuts.All() {
		l.finishFanOutIfDone(s)
	}
	l.retryWaiting()
}

// retryWaiting tries the waiting asks and tickets again.
func (l *Ledger) retryWaiting() {
	l.retryAsks()
	l.retryUsage()
	for _, p := range l.waitingPools.All() {
		l.servePool(p)
	}
}

// Yield prepares a planned step-down. It stops deciding, recalls all grants, and puts every bucket that is
// not full into the next checkpoint, also those that needsCheckpoint would leave out.
func (l *Ledger) Yield(now bucket.Time) {
	l.advanceClock(now)
	if l.term == 0 {
		return
	}
	l.yieldUntil = l.now.Add(l.multiplier.Scale(yieldTimeout))
	l.slowlyFlushed = false
	if l.inFlight != nil {
		l.inFlight.flush = false
	}
	for ref, grants := range l.grants.All() {
		l.recall(ref, grants)
	}
	for id, account := range l.store.Accounts() {
		for key, state := range account.All() {
			if shape := account.Shape(key); !needsCheckpoint(shape, state, state.At) && !shape.Advance(state, l.wall()).Idle() {
				l.markChanged(bucket.Ref{Quota: id, Key: key}, state)
			}
		}
	}
	l.urgent = true
}

func (l *Ledger) yielding() bool { return l.now < l.yieldUntil }

// noteFlush ends a yield early if commits are slow. The nodes then time out during each commit, and their new
// sessions and reports need another, so the ledger would never fall idle. It need not: all that it has
// decided is committed, and the nodes repeat the rest to the next leader.
func (l *Ledger) noteFlush(cut *pendingCheckpoint) {
	if cut.flush && l.yielding() && !l.slowlyFlushed && l.now.Sub(l.cutAt) > leaseDuration {
		l.slowlyFlushed = true
		// The transfer is as slow, and nothing may be decided before it ends.
		l.yieldUntil = l.now.Add(l.multiplier.Scale(yieldTimeout))
	}
}

// Yielded reports whether another leader could now take over with nothing lost.
func (l *Ledger) Yielded() bool {
	for _, grants := range l.grants.All() {
		if grants.awaitingReturn(l.now) {
			return false
		}
	}
	// The next leader would repeat an alert that is being written.
	idle := l.inFlight == nil && !l.urgent && l.next.changes.Len() == 0 && len(l.due) == 0 && !l.writingAlerts
	return (idle || (l.slowlyFlushed && l.yielding())) && len(l.heldReplies) == 0
}

// Charged returns the number of the last committed spend of one run of node, as far as this node has
// applied the log.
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
