package agent

import (
	"maps"
	"math"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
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
		qs = &quotaState{Rule: bucket.NewLocalRule(a.currentDefinition(d), &a.clockAhead)}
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
	qs.Rule = bucket.NewLocalRule(d, &a.clockAhead)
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
	qs.Rule = bucket.NewLocalRule(&gone, &a.clockAhead)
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

// eachKey visits the keys that a message names or, with the All flag, every key of its quota.
func (a *Agent) eachKey(m *wire.Message, visit func(*keyState)) {
	if !m.Flags.Has(wire.All) {
		for _, item := range m.Items {
			if ks := a.findKey(item.Ref); ks != nil {
				visit(ks)
			}
		}
	} else if qs := a.quotaStates.Get(m.First().Quota); qs != nil {
		for _, ks := range qs.keys {
			a.lockShard(ks.shard)
			visit(ks)
		}
	}
}
