package agent

import (
	"iter"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/evict"
)

// noRoomWait is the Retry-After of a request whose quota has a period and no room for its key.
const noRoomWait = time.Minute

// openKeyIfRoom is like openKey, but returns nil if that would take an eviction.
func (a *Agent) openKeyIfRoom(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.findKey(bucket.Ref{Quota: d.ID, Key: key}); ks != nil {
		return ks
	}
	if qs := a.quotaStates.Get(d.ID); qs != nil && !a.limit.HasRoom(len(qs.keys), evict.Census{Keys: a.keyCount, Quotas: a.quotaStates.Len()}) {
		return nil
	}
	return a.openKey(d, key)
}

// openKeyOrOverflow is like openKey, but at MaxKeys it makes room by the rules of package evict. If there
// is none, it returns the state of the quota's overflow key, or nil if the quota has a period.
func (a *Agent) openKeyOrOverflow(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.findKey(bucket.Ref{Quota: d.ID, Key: key}); ks != nil {
		return ks
	}
	if a.keyCount < a.limit.MaxKeys || a.makeRoom(a.openQuota(d)) {
		return a.openKey(d, key)
	}
	a.stats.Overflowed++
	if d.Period != quota.Rolling {
		return nil
	}
	return a.openKey(d, bucket.Overflow())
}

// openKeyForSpend is like openKeyOrOverflow, but never returns nil. The request was admitted, so what it
// spent is kept even beyond MaxKeys.
func (a *Agent) openKeyForSpend(d *quota.Definition, key quota.Key) *keyState {
	if ks := a.openKeyOrOverflow(d, key); ks != nil {
		return ks
	}
	return a.openKey(d, key)
}

func (a *Agent) makeRoom(qs *quotaState) bool {
	return a.limit.MakeRoom(evictable{a, qs}, evict.Census{Keys: a.keyCount, Quotas: a.quotaStates.Len(), Largest: a.largestQuota}, a.now)
}

func (a *Agent) largestQuota() evict.Quota {
	largest := a.quotaStates.At(0)
	for _, qs := range a.quotaStates.All() {
		if len(qs.keys) > len(largest.keys) {
			largest = qs
		}
	}
	return evictable{a, largest}
}

// evictable is the agent's keys of one quota, as an evict.Quota.
type evictable struct {
	agent *Agent
	*quotaState
}

func (q evictable) Len() int { return len(q.keys) }

func (q evictable) Sample(offset, stride int) iter.Seq[quota.Key] {
	return func(yield func(quota.Key) bool) {
		for i := offset; i < len(q.keys) && yield(q.keys[i].ref.Key); i += stride {
		}
	}
}

// Candidate also spares keys that are in use or have deferred spending.
func (q evictable) Candidate(key quota.Key, now bucket.Time) (evict.Candidate, bool) {
	ks := q.agent.findKey(bucket.Ref{Quota: q.ID, Key: key})
	if ks == nil || ks.inUse() || (ks.share != nil && ks.share.deferred != 0) {
		return evict.Candidate{}, false
	}
	var state bucket.State
	if ks.nodeBucket != nil {
		state = ks.nodeBucket.read(now)
	} else if ks.share != nil {
		state = ks.share.read(now)
	}
	return evict.Candidate{Key: key, Spent: state.Spent, Burst: ks.shape().Burst}, evict.MayEvict(q.Definition, key, state)
}

func (q evictable) Evict(key quota.Key) {
	ref := bucket.Ref{Quota: q.ID, Key: key}
	q.agent.keysOwing.Delete(ref)
	q.agent.dropKey(q.agent.findKey(ref))
}

func (q evictable) Marked() *evict.Marked { return &q.marked }
