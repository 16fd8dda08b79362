package agent

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/timescale"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/evict"
	"github.com/authd-proxy/authd/quota/internal/listing"
)

// Replica is this node's copy of the committed accounts. It must not call the Agent.
type Replica interface {
	Balance(rule *bucket.Rule, key quota.Key, now bucket.Time) bucket.State
	Charged(node string, run uint64) uint64
}

// Config is what an Agent needs to know of its node.
type Config struct {
	Node    string
	MaxKeys int
	// Seed must be random, and new at each start.
	Seed    uint64
	Replica Replica
	// Wake is called when Flush has frames. It must not block or call the Agent.
	Wake func()
	// Multiplier stretches the waits for the ledger.
	Multiplier timescale.Multiplier
}

// Agent admits the requests of one node. It is safe for concurrent use; the package comment describes its
// locks.
type Agent struct {
	config Config
	shards [shardCount]shard
	// epoch grows with each new session. A cached refusal counts only in the epoch that stored it, because
	// a Forget message may have been lost with the old session.
	epoch atomic.Uint64
	// slotsUntil is the bucket.Time until which this node may fill the slots that it owns. Before then no
	// new leader gives them to another node. It is zero at the start of each session.
	slotsUntil atomic.Int64
	// clockAhead is the time.Duration from SetClockAhead.
	clockAhead atomic.Int64

	// mu guards all the fields below.
	mu sync.Mutex
	// lockedShards has a bit for each shard that the holder of mu has locked. It is zero while mu is free.
	lockedShards uint64
	// now is the latest time that any caller has passed in. It never goes back.
	now bucket.Time

	quotas *quota.Set
	// version is the version of quotas. It goes with each Ask and Acquire, so that a ledger with older
	// quotas waits for these.
	version uint64
	// members is the N of a 1/N share. It is at least 1.
	members int
	// level is the cluster's feature level.
	level feature.Level

	// quotaStates lists, by quota ID, the same keyStates as the shards do.
	quotaStates detmap.Map[uint64, *quotaState]
	// unlistedQuotas holds the IDs of the quotaStates that a request opened with a definition that quotas
	// lacks. The next SetQuotas looks at them, whether or not it changes them.
	unlistedQuotas detmap.Map[uint64, struct{}]
	// keyCount is the number of keyStates in all shards.
	keyCount int
	limit    evict.Limit
	// quotasBehind lists the quotas that have keys which have not caught up with a change.
	quotasBehind []*quotaState
	listings     listing.Queue
	cleanupState
	// keysWithGrant holds exactly the keys whose grant is not nil.
	keysWithGrant keySet
	// keysWithSlots holds exactly the keys whose slots is not nil.
	keysWithSlots keySet
	// keysOwing holds the keys whose share may have spending to report. None has a nil share.
	keysOwing keySet
	hotKeys   [hotKeyCounters]hotKeyCounter
	probed    probedBuckets

	// serial is the last number given to a request, a ticket or a call.
	serial uint64
	// requests holds every request between Begin and Done, in no order.
	requests []*Request
	// runnable holds the requests whose wait has ended. They are advanced before mu is released. An entry
	// is nil if its request has finished meanwhile.
	runnable []*Request
	// tickets finds the request that sent an Acquire in this session.
	tickets map[uint64]*Request
	calls   detmap.Map[uint64, *Call]
	session
	askState
	shareState
	spendState
	lineState
	adaptiveState

	// draining is set by Drain: the node keeps no grant and no idle slot.
	draining bool
	// closed is set by Close: no request may wait.
	closed      bool
	lastBeginAt bucket.Time
	tickedAt    bucket.Time
	// stalledAt is when Tick last found that this process had been paused.
	stalledAt bucket.Time
	// graceUntil suspends timeouts briefly after this process was paused or a new session was accepted.
	// The ledger's answers are then probably waiting unread, and timing out would put the node in degraded
	// mode for no reason.
	graceUntil bucket.Time
	stats      Stats
}

// shardCount must not exceed 64, because a set of shards is the bits of a uint64.
const shardCount = 64

// shard is the keys that hash to one lock.
type shard struct {
	// The mutex guards keys, peak, and all that TryAdmit, TrySpend and TryRelease read or change in those
	// keyStates.
	sync.Mutex
	keys map[bucket.Ref]*keyState
	// peak is the largest size that keys has had. A Go map never shrinks, so dropKey replaces one that is
	// far below its peak.
	peak int
	// The padding gives each shard a cache line of its own.
	_ [40]byte
}

// New returns an Agent that knows of no leader.
func New(config Config) *Agent {
	return &Agent{
		config: config, limit: evict.Limit{MaxKeys: config.MaxKeys},
		quotas: quota.NewSet(nil, quota.Exemptions{}), members: 1, tickets: map[uint64]*Request{},
		lineState: lineState{inLedgerLines: map[uint64]*Request{}},
	}
}

func (a *Agent) hash(ref *bucket.Ref) uint64 { return bucket.Hash(a.config.Seed+ref.Quota, &ref.Key) }

func (a *Agent) shardOf(ref *bucket.Ref) int { return int(a.hash(ref) % shardCount) }

// lock takes mu and moves the agent's clock forward to now.
func (a *Agent) lock(now bucket.Time) {
	a.mu.Lock()
	a.now = max(a.now, now)
}

// unlock advances the runnable requests, releases the shards and mu, and then wakes the driver if there
// are frames to send.
func (a *Agent) unlock() {
	a.advanceRunnable()
	a.unlockShards(a.lockedShards)
	a.lockedShards = 0
	ready := a.link.Ready()
	a.mu.Unlock()
	if ready {
		a.config.Wake()
	}
}

// lockShard locks a shard, unless it is locked already, until unlock. The caller must hold mu.
func (a *Agent) lockShard(shard int) {
	if a.lockedShards&(1<<shard) == 0 {
		a.shards[shard].Lock()
		a.lockedShards |= 1 << shard
	}
}

// lockShards locks a set of shards for a caller that does not hold mu. It never waits for one shard while
// it holds another: if one is busy, it releases the rest and waits for that one first.
func (a *Agent) lockShards(wanted uint64) {
	for first := bits.TrailingZeros64(wanted); ; {
		a.shards[first].Lock()
		locked := uint64(1) << first
		for locked != wanted {
			first = bits.TrailingZeros64(wanted &^ locked)
			if !a.shards[first].TryLock() {
				break
			}
			locked |= 1 << first
		}
		if locked == wanted {
			return
		}
		a.unlockShards(locked)
	}
}

func (a *Agent) unlockShards(locked uint64) {
	for ; locked != 0; locked &= locked - 1 {
		a.shards[bits.TrailingZeros64(locked)].Unlock()
	}
}

func (a *Agent) nextSerial() uint64 {
	a.serial++
	return a.serial
}

// SetMembers gives the number of nodes among which each limit is divided in degraded mode.
func (a *Agent) SetMembers(members int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.members = max(members, 1)
}

// SetLevel gives the cluster's feature level. No message above it leaves the agent.
func (a *Agent) SetLevel(level feature.Level) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.level = level
	a.link.Level = level
}

// SetClockAhead says by how much the times that are passed in are ahead of the time of day, by which
// calendar periods end. It takes no lock.
func (a *Agent) SetClockAhead(ahead time.Duration) { a.clockAhead.Store(int64(ahead)) }

// SetQuotas installs a version of the quotas.
func (a *Agent) SetQuotas(quotas *quota.Set, version uint64, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	old := a.quotas
	a.quotas = quotas
	a.version = version
	if quotas == old {
		return
	}
	for id := range quotas.ChangedSince(old) {
		a.syncQuota(id)
	}
	for id := range a.unlistedQuotas.All() {
		a.unlistedQuotas.Delete(id)
		a.syncQuota(id)
	}
}

// syncQuota moves a quota's keys, if it has any, to its definition in a.quotas.
func (a *Agent) syncQuota(id uint64) {
	switch qs, d := a.quotaStates.Get(id), a.quotas.ByID(id); {
	case qs == nil:
	case d == nil:
		a.retireQuota(qs)
	case d.Revision == qs.Revision && d.Overrides != qs.Overrides:
		a.setOverrides(qs, d)
	case d != qs.Definition:
		a.rewriteQuota(qs, d)
	}
}

const (
	// stallGap is the gap between two ticks above which this process counts as having been paused.
	stallGap = 200 * time.Millisecond
	// gracePeriod is how long timeouts are suspended; see Agent.graceUntil.
	gracePeriod = 50 * time.Millisecond
	// maxQuietKeys is the number of keys up to which the slow ticks of a Quiet agent sweep often enough.
	maxQuietKeys = 2048
)

// Quiet reports whether so little is going on that ticks may be 50 ms apart.
func (a *Agent) Quiet() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.welcomed && len(a.requests) == 0 && a.keysWithGrant.Len() == 0 && a.keyCount < maxQuietKeys && a.now.Sub(a.lastBeginAt) > time.Second
}

// Tick does what is due by now. Call it every 10 ms, unless Quiet.
func (a *Agent) Tick(now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	gap := a.now.Sub(a.tickedAt)
	a.tickedAt = a.now
	// At most one pause a second earns a grace period, or an overloaded node would never time out.
	if gap > stallGap && a.now.Sub(a.stalledAt) >= time.Second {
		a.stalledAt = a.now
		a.graceUntil = a.now.Add(gracePeriod)
	}
	a.tickGrants()
	a.trimSlots()
	a.serveLines()
	a.tickLimits()
	a.reportOwed()
	a.tickSession(gap)
	if a.now >= a.graceUntil {
		a.expireRequests()
		a.expireCalls()
	}
	a.tickShare(gap)
	a.tickChanges()
	a.listings.Step()
	a.sweep()
}

// justStalled reports whether this process has just been paused, whether or not Tick has noticed yet.
func (a *Agent) justStalled() bool {
	return a.now.Sub(a.tickedAt) > stallGap || a.now.Sub(a.stalledAt) < gracePeriod
}

// Drain hands back grants and idle slots, and keeps none from now on.
func (a *Agent) Drain(now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	a.draining = true
	for _, ks := range a.keysWithGrant.All() {
		a.returnGrant(ks)
	}
	for _, ks := range a.keysWithSlots.All() {
		a.markContended(ks)
	}
}

// Drained reports whether every spend is committed and, if there is a session, the ledger has acknowledged
// every message.
func (a *Agent) Drained() bool {
	a.lock(0)
	defer a.unlock()
	return len(a.unsettled) == 0 && !a.sharesOwe() && (!a.welcomed || a.link.Delivered())
}

// Close ends every waiting request as Unavailable, and so every later one that would have to wait.
func (a *Agent) Close(now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	a.closed = true
	for len(a.requests) > 0 {
		a.finishUnavailable(a.requests[0])
	}
	a.expireCalls()
}
