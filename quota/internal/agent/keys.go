package agent

import (
	"maps"
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// quotaState is the cells of one quota.
type quotaState struct {
	*bucket.Rule
	keys []*keyState
}

// keyState is what a node knows of one key. A key that is merely asked about has none.
type keyState struct {
	ref   bucket.Ref
	rule  *bucket.Rule
	shard int
	// index is the cell's index in its group.
	index int
	// pins counts the waiting requests that refer to the cell.
	pins int

	refusal *cachedRefusal
	grant   *grant
	slots   *slots
	// nodeBucket is the bucket of a quota that each node keeps for itself.
	nodeBucket *nodeBucket
	share      *share
}

func (ks *keyState) shape() *bucket.Shape { return ks.rule.Shape(ks.ref.Key) }

func refOf(charge *quota.Charge) bucket.Ref {
	return bucket.Ref{Quota: charge.Quota.ID, Key: charge.Key}
}

// findKey returns ref's cell, or nil, and holds its shard.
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

// openKey returns key's cell, which is made whether or not there is room.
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

// openKeyIfRoom returns nil in place of a cell that would go beyond MaxKeys.
func (a *Agent) openKeyIfRoom(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.findKey(bucket.Ref{Quota: d.ID, Key: key}); ks != nil || a.keyCount >= a.config.MaxKeys {
		return ks
	}
	return a.openKey(d, key)
}

// openKeyOrOverflow makes room for key's cell if it can, and else returns the quota's overflow cell.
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

// rewriteQuota moves a group to a new version of its quota, keeping what was spent.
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

// retireQuota lets the waiters of a deleted quota through. Its cells go as they fall idle.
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

// resetKey forgets all that was spent and refused in c.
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

// cleanupState is how far the agent has got in dropping cells.
type cleanupState struct {
	sweepCursor, evictCursor cursor
	sweepAt, trimAt          bucket.Time
}

type cursor struct{ quota, key int }

// keyAt returns the cell at or after c and holds its shard. At the end it returns nil, and c starts again.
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
			budget -= 7
		}
	}
}

func (ks *keyState) inUse() bool { return ks.pins > 0 || ks.slots != nil || ks.grant != nil }

func (a *Agent) keyIdle(ks *keyState) bool {
	// A refusal that would last for days is asked for again, sooner than keep its cell so long.
	keepRefusal := ks.refusal != nil && a.now < min(ks.refusal.until, ks.refusal.receivedAt.Add(refusalRetention))
	return a.dropShareIfIdle(ks) && !ks.inUse() && !keepRefusal && (ks.nodeBucket == nil || ks.nodeBucket.read(a.now).Idle())
}

// evict drops the fullest of the next few cells, but never one that is in use or blocked.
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
