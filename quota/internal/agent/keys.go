package agent

import (
	"maps"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/evict"
)

// quotaState is this node's version of one quota, and its keys. It exists only while it has a key.
type quotaState struct {
	*bucket.Rule
	keys []*keyState
	// lastChange is never nil. Only keys[:behind] may lack it.
	lastChange *change
	behind     int
	marked     evict.Marked
	// blocked is the number of blocked node buckets that the last pass of sweep saw, and blockedSoFar that
	// of the present pass.
	blocked, blockedSoFar int
}

// keySet holds some of the agent's keys.
type keySet = detmap.Map[bucket.Ref, *keyState]

// keyState is what a node holds for one key of one quota. A key whose requests all go to the ledger and
// pass has none. Its fields are guarded by the lock of its shard, unless they say otherwise.
type keyState struct {
	ref bucket.Ref
	// rule is the quota as it holds for this key, with the limit of any override. See bucket.RuleFor.
	rule  *bucket.Rule
	shard int
	// index is the position in quotaState.keys. It is guarded by Agent.mu.
	index int
	// pins counts the waiting requests that refer to this keyState, which is never dropped while there are
	// any. It is guarded by Agent.mu.
	pins int
	// lastChange is the last of its quota's changes that the key has had.
	lastChange *change
	// listedBy is the number of the last walk that listed the key. It is guarded by Agent.mu.
	listedBy uint64

	refusal *cachedRefusal
	// probes is set once the key has refused a request that has other shared buckets.
	probes *probes
	// grant is set while the key is hot, even between two grants.
	grant *grant
	// slots is set while a key of a concurrency quota is in use.
	slots *slots
	// nodeBucket is set only for a quota with consistency "node".
	nodeBucket *nodeBucket
	// share is set in degraded mode, and stays until it is full again or its spending is committed.
	share *share
	// tokenWaiters counts the requests that wait for the key's tokens.
	tokenWaiters int
}

func (ks *keyState) shape() *bucket.Shape { return ks.rule.Shape(ks.ref.Key) }

func refOf(charge *quota.Charge) bucket.Ref {
	return bucket.Ref{Quota: charge.Quota.ID, Key: charge.Key}
}

// findKey returns ref's state, up to date, or nil. It leaves ref's shard locked until unlock.
func (a *Agent) findKey(ref bucket.Ref) *keyState {
	shard := a.shardOf(&ref)
	a.lockShard(shard)
	ks := a.shards[shard].keys[ref]
	if ks != nil {
		a.catchUp(ks)
	}
	return ks
}

// currentDefinition returns this node's version of d, or d itself if it has none.
func (a *Agent) currentDefinition(d *quota.Definition) *quota.Definition {
	if known := a.quotas.ByID(d.ID); known != nil {
		return known
	}
	return d
}

func (a *Agent) openQuota(d *quota.Definition) *quotaState {
	qs := a.quotaStates.Get(d.ID)
	if qs == nil {
		qs = &quotaState{Rule: bucket.NewLocalRule(a.currentDefinition(d), &a.clockAhead), lastChange: &change{}}
		a.quotaStates.Put(d.ID, qs)
		if qs.Definition != a.quotas.ByID(d.ID) {
			a.unlistedQuotas.Put(d.ID, struct{}{})
		}
	}
	return qs
}

// openKey returns key's state, and creates it even beyond MaxKeys.
func (a *Agent) openKey(d *quota.Definition, key quota.Key) *keyState {
	ref := bucket.Ref{Quota: d.ID, Key: key}
	if ks := a.findKey(ref); ks != nil {
		return ks
	}
	qs := a.openQuota(d)
	ks := &keyState{ref: ref, rule: bucket.RuleFor(qs.Rule, key), shard: a.shardOf(&ref), index: len(qs.keys), lastChange: qs.lastChange}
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
