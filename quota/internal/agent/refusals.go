package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxRefusalExtension is the longest that a refusal is cached when the ledger's wait is shorter. Without
// it, a flood on a bucket that refills every microsecond would send an Ask for every request.
const maxRefusalExtension = 10 * time.Millisecond

// refusalRetention is the longest that a cached refusal alone keeps its keyState in memory.
const refusalRetention = 5 * time.Second

// cachedRefusal is a refusal by the ledger that the node repeats without asking again.
type cachedRefusal struct {
	// need is the cost that was refused. A cheaper charge might still pass, so it goes to the ledger.
	need int64
	// blocked means that the key is blocked, so every cost is refused.
	blocked bool
	// predicted means that the ledger admitted the last request but said that the next must wait. Use it
	// only to lengthen Retry-After, never to refuse: the first real refusal must reach the ledger, which
	// may start a block.
	predicted bool
	// epoch is the Agent.epoch in which the refusal was stored. It counts in no other.
	epoch uint64
	// until is when the refusal expires. It counts from when the ask was sent, so the network's delay
	// never prolongs it.
	until bucket.Time
	// retryAt is when the client is told to come back. It counts from when the answer arrived, so it is
	// never too early, and it is never before until.
	retryAt bucket.Time
	// fullAt is when the ledger's bucket will be full.
	fullAt     bucket.Time
	receivedAt bucket.Time
	remaining  int64
}

// applies reports whether the refusal, which may be nil, is still valid and covers a charge of cost.
func (r *cachedRefusal) applies(cost int64, epoch uint64, now bucket.Time) bool {
	return r != nil && now < r.until && r.epoch == epoch && (r.blocked || max(cost, 1) >= r.need)
}

// useCachedRefusal refuses charge i from the key's cached refusal. A cost above the one that the ledger
// refused gets a longer wait.
func (r *localResult) useCachedRefusal(charges []quota.Charge, i int, ks *keyState, now bucket.Time) {
	charge := &charges[i]
	known := ks.refusal
	wait := max(0, known.retryAt.Sub(now))
	if more := charge.Cost - known.need; more > 0 {
		wait = max(wait, ks.waitBeforeFull(known.fullAt.Sub(now), charge.Cost))
	}
	r.refuse(charges, i, limitedOrBlocked(known.blocked), wait)
	charge.Remaining = known.remaining
	charge.Reset = max(0, known.fullAt.Sub(now))
	if known.blocked {
		setBlocked(charge, known.until.Sub(now))
	}
}

// waitBeforeFull returns the time until the key's bucket holds need tokens, if it is short of them now and
// will be full after untilFull.
func (ks *keyState) waitBeforeFull(untilFull time.Duration, need int64) time.Duration {
	return untilFull - ks.shape().TimeFor(float64(ks.shape().Burst-need)) + 1
}

// cacheRefusal stores the ledger's answer, unless it is for another revision of the quota or there is no
// room for the key.
func (a *Agent) cacheRefusal(charge *quota.Charge, answer wire.Item, asked bucket.Time) {
	d := a.quotas.ByID(charge.Quota.ID)
	if d == nil || bucket.RevisionOf(d, charge.Key) != answer.Revision {
		return
	}
	ks := a.openKeyIfRoom(d, charge.Key)
	if ks == nil {
		return
	}
	if ks.refusal == nil {
		ks.refusal = &cachedRefusal{}
	} else if ks.refusal.need != max(charge.Cost, 1) {
		// The wait of the other cost is about to be lost.
		a.dropOutdatedProbes(charge)
	}
	if ks.probes != nil {
		// The client may have spent in its other buckets since the last refusal.
		*ks.probes = probes{}
	}
	lifetime := answer.BlockedFor
	if shape := ks.shape(); lifetime == 0 {
		// A request may queue as soon as its tokens are within the queue timeout.
		lifetime = max(0, answer.Wait-d.QueueTimeout)
		if d.Consistency == quota.Cluster && shape.Ahead() >= 1 {
			// Keep the extension well below the time that the bucket takes to fill, or it would fill up
			// meanwhile and refill would be lost.
			lifetime = max(lifetime, min(maxRefusalExtension, shape.TimeFor(float64(shape.Burst))/8))
		}
	}
	*ks.refusal = cachedRefusal{
		predicted: !answer.Flags.Has(wire.Refused),
		need:      max(charge.Cost, 1), blocked: answer.BlockedFor > 0, epoch: a.epoch.Load(), remaining: charge.Remaining,
		until: asked.Add(lifetime), retryAt: max(a.now.Add(max(answer.Wait, answer.BlockedFor)), asked.Add(lifetime)),
		fullAt: a.now.Add(answer.Reset), receivedAt: a.now,
	}
}

// dropOutdatedRefusal drops the cached refusal of a higher cost than one that has just been paid, since its
// wait is now too short. ks may be nil.
func (a *Agent) dropOutdatedRefusal(ks *keyState, paid int64) {
	if ks == nil || paid == 0 {
		return
	}
	a.lockShard(ks.shard)
	if known := ks.refusal; known != nil && !known.blocked && paid < known.need {
		ks.refusal = nil
	}
}

func (a *Agent) onForget(m *wire.Message) {
	a.changeNamedKeys(m, func(ks *keyState) { ks.refusal = nil }, &change{})
}
