// Package agent is the state machine that admits requests on one node: from
// the grants, slots and refusals that it holds if it can, else by asking the
// ledger, and from its share when no ledger answers.
package agent

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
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
}

// Agent is safe for concurrent use.
//
// What a hot key needs is in its cell, under the lock of one shard. All else is
// under mu, whose holder takes shards in any order and keeps them until it is
// done. That cannot deadlock, since nobody else waits for one shard while holding another.
type Agent struct {
	config Config
	shards [shardCount]shard
	// epoch counts the sessions. A refusal from an earlier one may have been voided unheard.
	epoch atomic.Uint64
	// slotsUntil is the Time until which no ledger can hand this node's slots to another.
	slotsUntil atomic.Int64

	mu           sync.Mutex
	lockedShards uint64
	now          bucket.Time

	quotas  *quota.Set
	version uint64
	members int

	quotaStates detmap.Map[uint64, *quotaState]
	keyCount    int
	cleanupState
	// keysWithGrant, slotted and owing list the cells with a grant, with slots, and with spending to report.
	keysWithGrant, keysWithSlots, keysOwing detmap.Map[bucket.Ref, *keyState]
	hotKeys                                 [hotKeyCounters]hotKeyCounter

	// serial numbers requests, tickets and calls.
	serial   uint64
	requests []*Request
	runnable []*Request
	tickets  map[uint64]*Request
	calls    detmap.Map[uint64, *Call]
	session
	askState
	shareState
	spendState

	draining, closed                 bool
	lastBeginAt, tickedAt, stalledAt bucket.Time
	// graceUntil puts off deadlines while answers are likely to be at the door: after a stall of this process, or a welcome.
	graceUntil bucket.Time
	stats      Stats
}

const shardCount = 64

type shard struct {
	sync.Mutex
	keys map[bucket.Ref]*keyState
	// peak is the most cells that the map has held, and still has room for.
	peak int
	_    [40]byte
}

// New returns an Agent that knows of no leader.
func New(config Config) *Agent {
	return &Agent{config: config, quotas: quota.NewSet(nil, quota.Exemptions{}), members: 1, tickets: map[uint64]*Request{}}
}

func (a *Agent) hash(ref *bucket.Ref) uint64 { return bucket.Hash(a.config.Seed+ref.Quota, &ref.Key) }

func (a *Agent) shardOf(ref *bucket.Ref) int { return int(a.hash(ref) % shardCount) }

func (a *Agent) lock(now bucket.Time) {
	a.mu.Lock()
	a.now = max(a.now, now)
}

// unlock first carries forward the requests that have stopped waiting.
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

// lockShard locks a shard until unlock.
func (a *Agent) lockShard(shard int) {
	if a.lockedShards&(1<<shard) == 0 {
		a.shards[shard].Lock()
		a.lockedShards |= 1 << shard
	}
}

// lockShards is for those who do not hold mu.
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

// SetMembers gives the number of nodes that share each limit when no leader is in reach.
func (a *Agent) SetMembers(members int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.members = max(members, 1)
}

// SetQuotas installs a version of the quotas.
func (a *Agent) SetQuotas(quotas *quota.Set, version uint64, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	changed := quotas != a.quotas
	a.quotas = quotas
	a.version = version
	if !changed {
		return
	}
	for id, qs := range a.quotaStates.All() {
		if d := quotas.ByID(id); d == nil {
			a.retireQuota(qs)
		} else if d != qs.Definition {
			a.rewriteQuota(qs, d)
		}
	}
}

const (
	// stallGap is a gap between ticks that shows that this process was not running.
	stallGap    = 200 * time.Millisecond
	gracePeriod = 50 * time.Millisecond
	// maxQuietKeys can be swept in good time by slow ticks.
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
	if gap > stallGap && a.now.Sub(a.stalledAt) >= time.Second {
		a.stalledAt = a.now
		a.graceUntil = a.now.Add(gracePeriod)
	}
	a.tickGrants()
	a.trimSlots()
	a.reportOwed()
	a.tickSession(gap)
	if a.now >= a.graceUntil {
		a.expireRequests()
		a.expireCalls()
	}
	a.tickShare(gap)
	a.sweep()
}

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

// Drained reports whether the ledger has all that this node has to tell it, or is out of reach.
func (a *Agent) Drained() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	unreported := len(a.unsettled) > 0 || a.keysOwing.Len() > 0
	if !a.welcomed {
		return !unreported || a.leaderUnreachable()
	}
	return !unreported && a.link.Delivered()
}

// Close ends every wait, and lets none begin.
func (a *Agent) Close(now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	a.closed = true
	for len(a.requests) > 0 {
		a.finishUnavailable(a.requests[0])
	}
	a.expireCalls()
}
