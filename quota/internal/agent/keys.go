package agent

import (
	"maps"
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// quotaState is this node's version of one quota, and its keys. It exists only while it has a key.
type quotaState struct {
	*bucket.Rule
	keys []*keyState
}

// keyState is what a node holds for one key of one quota. A key whose requests all go to the ledger and
// pass has none. Its fields are guarded by the lock of its shard, unless they say otherwise.
type keyState struct {
	ref   bucket.Ref
	rule  *bucket.Rule
	shard int
	// index is the position in quotaState.keys. It is guarded by Agent.mu.
	index int
	// pins counts the waiting requests that refer to this keyState, which is never dropped while there are
	// any. It is guarded by Agent.mu.
	pins int

	refusal *cachedRefusal
	// grant is set while the key is hot, even between two grants.
	grant *grant
	// slots is set while a key of a concurrency quota is in use.
	slots *slots
	// nodeBucket is set only for a quota with consistency "node".
	nodeBucket *nodeBucket
	// share is set in degraded mode, and stays until it is full again or its spending is committed.
	share *share
}

func (ks *keyState) shape() *bucket.Shape { return ks.rule.Shape(ks.ref.Key) }

func refOf(charge *quota.Charge) bucket.Ref {
	return bucket.Ref{Quota: charge.Quota.ID, Key: charge.Key}
}

// findKey returns ref's state, or nil. It leaves ref's shard locked until unlock.
func (a *Agent) findKey(ref bucket.Ref) *keyState {
	shard := a.shardOf(&ref)
	a.lockShard(shard)
	return a.shards[shard].keys[ref]
}

// currentDefinition returns this node's version of d, or d itself if it has none.
func (a *Agent) currentDefinition(d *quota.Definition) *quota.Definition {
	if known := a.quotas.ByID(d.ID); known != nil {
		return known
	}
	return d
}

// openKey returns key's state, and creates it even beyond MaxKeys.
func (a *Agent) openKey(d *quota.Definition, key quota.Key) *keyState {
	ref := bucket.Ref{Quota: d.ID, Key: key}
	if ks := a.findKey(ref); ks != nil {
		return ks
	}
	qs := a.quotaStates.Get(d.ID)
	if qs == nil {
		qs = &quotaState{Rule: bucket.NewRule(a.currentDefinition(d))}
		a.quotaStates.Put(d.ID, qs)
	}
	ks := &keyState{ref: ref, rule: qs.Rule, shard: a.shardOf(&ref), index: len(qs.keys)}
	qs.keys = append(qs.keys, ks)
	s := &a.shards[ks.shard]
	if s.keys == nil {
		s.keys = map[bucket.Ref]*keyState{}
	}
	s.keys[ref] = ks
	s.peak = max(s.peak, len(s.keys)+1)
	a.keyCount++
	return ks
}

// openKeyIfRoom is like openKey, but returns nil rather than go beyond MaxKeys.
func (a *Agent) openKeyIfRoom(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.findKey(bucket.Ref{Quota: d.ID, Key: key}); ks != nil || a.keyCount >= a.config.MaxKeys {
		return ks
	}
	return a.openKey(d, key)
}

// openKeyOrOverflow is like openKey, but at MaxKeys it evicts another key. If none can be evicted, it
// returns the state of the quota's overflow key.
func (a *Agent) openKeyOrOverflow(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.openKeyIfRoom(d, key); ks != nil {
		return ks
	}
	if !a.evict() {
		a.stats.Overflowed++
		key = bucket.Overflow()
	}
	return a.openKey(d, key)
}

// dropKey frees ks, and shrinks the slice and the map that held it if they are mostly empty.
func (a *Agent) dropKey(ks *keyState) {
	qs := a.quotaStates.Get(ks.ref.Quota)
	last := len(qs.keys) - 1
	qs.keys[ks.index] = qs.keys[last]
	qs.keys[ks.index].index = ks.index
	qs.keys[last] = nil
	qs.keys = qs.keys[:last]
	switch {
	case last == 0:
		a.quotaStates.Delete(ks.ref.Quota)
	case last < cap(qs.keys)/8:
		qs.keys = append([]*keyState(nil), qs.keys...)
	}
	s := &a.shards[ks.shard]
	delete(s.keys, ks.ref)
	if s.peak > 64 && len(s.keys) < s.peak/8 {
		smaller := make(map[bucket.Ref]*keyState, len(s.keys))
		maps.Copy(smaller, s.keys)
		s.keys = smaller
		s.peak = len(smaller)
	}
	a.keyCount--
}

// rewriteQuota moves a quota's keys to its new definition. What was spent stays spent; grants go back and
// cached refusals are dropped.
func (a *Agent) rewriteQuota(qs *quotaState, d *quota.Definition) {
	old := qs.Rule
	qs.Rule = bucket.NewRule(d)
	for _, ks := range qs.keys {
		a.lockShard(ks.shard)
		ks.rule = qs.Rule
		if old.Revision == d.Revision {
			continue
		}
		a.returnGrant(ks)
		ks.refusal = nil
		a.rewriteNodeBucket(ks, old)
		a.rewriteShare(ks)
		a.rewriteSlots(ks)
	}
}

// retireQuota handles a deleted quota: its waiting requests pass, and sweep drops its keys as they become
// idle. A Max of math.MaxInt32 marks a quota that is retired already.
func (a *Agent) retireQuota(qs *quotaState) {
	if qs.Max == math.MaxInt32 {
		return
	}
	gone := *qs.Definition
	gone.Revision = math.MaxUint64
	gone.Max = math.MaxInt32
	if gone.Measure == quota.Slots {
		gone.Consistency = quota.Node
		a.rewriteQuota(qs, &gone)
		return
	}
	qs.Rule = bucket.NewRule(&gone)
	for _, ks := range qs.keys {
		a.lockShard(ks.shard)
		a.resetKey(ks)
	}
}

// resetKey forgets all that was spent and refused for a key, and returns its grant.
func (a *Agent) resetKey(ks *keyState) {
	a.returnGrant(ks)
	ks.refusal = nil
	ks.share = nil
	a.keysOwing.Delete(ks.ref)
	if ks.nodeBucket != nil {
		ks.nodeBucket.localBucket = newLocalBucket(ks.shape(), bucket.State{}, a.now)
		a.unpark(ks)
	}
}

// cleanupState is the progress of the background work that frees keys and slots.
type cleanupState struct {
	sweepCursor, evictCursor cursor
	// sweepAt is when the next pass of sweep may start.
	sweepAt bucket.Time
	// trimAt is when trimSlots next runs.
	trimAt bucket.Time
}

// cursor is a position among all the keys: an index into Agent.quotaStates, and one into that quota's
// keys.
type cursor struct{ quota, key int }

// keyAt returns the key at or after c, and locks its shard. At the end it returns nil and rewinds c.
func (a *Agent) keyAt(c *cursor) *keyState {
	for ; c.quota < a.quotaStates.Len(); c.quota, c.key = c.quota+1, 0 {
		if keys := a.quotaStates.At(c.quota).keys; c.key < len(keys) {
			a.lockShard(keys[c.key].shard)
			return keys[c.key]
		}
	}
	*c = cursor{}
	return nil
}

// sweep drops idle keys, a bounded number at each tick.
func (a *Agent) sweep() {
	if a.now < a.sweepAt {
		return
	}
	for budget := 2048 + a.keyCount/512; budget > 0; budget-- {
		ks := a.keyAt(&a.sweepCursor)
		if ks == nil {
			a.sweepAt = a.now.Add(250 * time.Millisecond)
			return
		}
		if a.keyIdle(ks) {
			a.dropKey(ks)
		} else {
			a.sweepCursor.key++
			// A key that stays costs eight times as much, so the sweep is slow where there is little to
			// drop.
			budget -= 7
		}
	}
}

func (ks *keyState) inUse() bool { return ks.pins > 0 || ks.slots != nil || ks.grant != nil }

// keyIdle reports whether ks can be dropped with nothing lost.
func (a *Agent) keyIdle(ks *keyState) bool {
	// A cached refusal keeps its keyState for at most refusalRetention. After that the state is freed, and
	// the next request asks the ledger again.
	keepRefusal := ks.refusal != nil && a.now < min(ks.refusal.until, ks.refusal.receivedAt.Add(refusalRetention))
	return a.dropShareIfIdle(ks) && !ks.inUse() && !keepRefusal && (ks.nodeBucket == nil || ks.nodeBucket.read(a.now).Idle())
}

// evict drops the key with the fullest bucket among the next 32, and reports whether there was one. It
// spares keys that are in use, are blocked or have deferred spending, and the overflow keys.
func (a *Agent) evict() bool {
	var fullest *keyState
	least := math.Inf(1)
	for range 32 {
		ks := a.keyAt(&a.evictCursor)
		if ks == nil {
			continue
		}
		a.evictCursor.key++
		var state bucket.State
		if ks.nodeBucket != nil {
			state = ks.nodeBucket.read(a.now)
		} else if ks.share != nil {
			state = ks.share.read(a.now)
		}
		protected := ks.inUse() || state.BlockedUntil != 0 || ks.ref.Key == bucket.Overflow() || (ks.share != nil && ks.share.deferred != 0)
		if spentFraction := state.Spent / float64(ks.shape().Burst); !protected && spentFraction < least {
			fullest = ks
			least = spentFraction
		}
	}
	if fullest != nil {
		a.keysOwing.Delete(fullest.ref)
		a.dropKey(fullest)
	}
	return fullest != nil
}
