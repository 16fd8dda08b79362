package agent

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// catchUpBatch is the number of keys that a change reaches at once, and then at each tick.
const catchUpBatch = 2048

// change is something that happens to every key of a quota: a rewrite, a reset or, if it is neither, the
// end of the cached refusals. A quota's changes form a list, and each key points to the last that it has
// had. Applying one to millions of keys at once would hold up every request, so a key that is not in use
// catches up when it is next looked at, or when the ticks reach it.
type change struct {
	at bucket.Time
	// rule is set for a rewrite.
	rule  *bucket.Rule
	reset bool
	next  atomic.Pointer[change]
}

// current returns ref's state for the fast paths, which hold only the shard's lock. A key that has a change
// to catch up with counts as unknown, so its requests take the slow path.
func (s *shard) current(ref bucket.Ref) *keyState {
	if ks := s.keys[ref]; ks != nil && ks.lastChange.next.Load() == nil {
		return ks
	}
	return nil
}

// changeKeys applies c to all the keys of a quota.
func (a *Agent) changeKeys(qs *quotaState, c *change) {
	c.at = a.now
	qs.lastChange.next.Store(c)
	qs.lastChange = c
	qs.behind = len(qs.keys)
	if a.catchUpSome(qs) {
		return
	}
	a.catchUpKeysInUse()
	if !slices.Contains(a.quotasBehind, qs) {
		a.quotasBehind = append(a.quotasBehind, qs)
	}
}

// catchUpSome brings the next keys of a quota up to date, and reports whether all are. It goes backwards,
// because dropKey moves the last key forward.
func (a *Agent) catchUpSome(qs *quotaState) bool {
	for range catchUpBatch {
		qs.behind = min(qs.behind, len(qs.keys))
		if qs.behind == 0 {
			return true
		}
		qs.behind--
		a.catchUp(qs.keys[qs.behind])
	}
	return qs.behind == 0
}

// catchUpKeysInUse brings up to date the keys that the agent can reach without findKey.
func (a *Agent) catchUpKeysInUse() {
	var inUse []*keyState
	for _, keys := range [...]*keySet{&a.keysWithGrant, &a.keysWithSlots, &a.keysOwing} {
		for _, ks := range keys.All() {
			inUse = append(inUse, ks)
		}
	}
	for _, r := range a.requests {
		inUse = append(inUse, r.keys...)
	}
	for _, ks := range inUse {
		if ks != nil {
			a.catchUp(ks)
		}
	}
}

func (a *Agent) tickChanges() {
	if len(a.quotasBehind) > 0 && a.catchUpSome(a.quotasBehind[0]) {
		a.quotasBehind = slices.Delete(a.quotasBehind, 0, 1)
	}
}

// catchUp locks the key's shard, and applies the changes that the key has not had.
func (a *Agent) catchUp(ks *keyState) {
	a.lockShard(ks.shard)
	first := ks.lastChange.next.Load()
	// The key is marked as up to date first, because applying a change may look it up again.
	for c := first; c != nil; c = c.next.Load() {
		ks.lastChange = c
	}
	for c := first; c != nil; c = c.next.Load() {
		switch {
		case c.reset:
			a.resetKey(ks)
		case c.rule != nil:
			a.rewriteKey(ks, c.rule, c.at)
		default:
			ks.refusal = nil
		}
	}
}

// rewriteQuota moves a quota's keys to its new definition.
func (a *Agent) rewriteQuota(qs *quotaState, d *quota.Definition) {
	a.resets.RecordRewrite(qs.Definition, d, a.quotas, a.now)
	qs.Rule = bucket.NewLocalRule(d, &a.clockAhead)
	a.changeKeys(qs, &change{rule: qs.Rule})
}

// rewriteKey moves a key to a new rule. What was spent stays spent; its grant goes back and its cached
// refusal is dropped.
func (a *Agent) rewriteKey(ks *keyState, rule *bucket.Rule, at bucket.Time) {
	old := ks.rule
	ks.rule = bucket.RuleFor(rule, ks.ref.Key)
	if old.Revision == ks.rule.Revision {
		return
	}
	a.returnGrant(ks)
	ks.refusal = nil
	a.rewriteNodeBucket(ks, old, at)
	a.rewriteShare(ks, old)
	a.rewriteSlots(ks)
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
	gone.Overrides = nil
	if gone.Measure == quota.Slots {
		gone.Consistency = quota.Node
		a.rewriteQuota(qs, &gone)
		return
	}
	qs.Rule = bucket.NewLocalRule(&gone, &a.clockAhead)
	a.changeKeys(qs, &change{reset: true})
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

// changeNamedKeys applies visit to the keys that a message names or, with the All flag, c to every key of
// its quota.
func (a *Agent) changeNamedKeys(m *wire.Message, visit func(*keyState), c *change) {
	if !m.Flags.Has(wire.All) {
		for _, item := range m.Items {
			if ks := a.findKey(item.Ref); ks != nil {
				visit(ks)
			}
		}
	} else if qs := a.quotaStates.Get(m.First().Quota); qs != nil {
		a.changeKeys(qs, c)
	}
}
