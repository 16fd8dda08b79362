package agent

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/listing"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// rowCost is the work of listing one key, in looks at a bucket of the store. A keyState is spread over
// several allocations.
const rowCost = 6

// onUsage reports what only this node knows: its node buckets and its slots in use and their queues.
func (a *Agent) onUsage(m *wire.Message) {
	qs := a.quotaStates.Get(m.First().Quota)
	if qs == nil {
		a.send(wire.Message{Kind: wire.Report, ID: m.ID})
		return
	}
	session := a.link.Session
	a.listings.Answer(m, usage{a, qs}, func(report wire.Message) {
		// The ID would mean another call to the ledger of a later session.
		if a.link.Session == session {
			a.send(report)
		}
	})
}

// usage is the agent's keys of one quota, as a listing.Source.
type usage struct {
	agent *Agent
	*quotaState
}

func (u usage) Counts() (keys, blocked int) { return len(u.keys), u.blocked }

func (u usage) Row(key quota.Key) (wire.Item, bool) {
	if ks := u.agent.findKey(bucket.Ref{Quota: u.ID, Key: key}); ks != nil {
		return u.agent.row(ks)
	}
	return wire.Item{}, false
}

// Walk goes backwards, so it misses no key that dropKey moves forward. It may meet such a key twice.
func (u usage) Walk() listing.Walk {
	walk := u.agent.nextSerial()
	left := len(u.keys)
	return func(offer func(wire.Item)) (cost int) {
		left = min(left, len(u.keys))
		if left == 0 {
			return 0
		}
		left--
		ks := u.keys[left]
		u.agent.catchUp(ks)
		if row, listed := u.agent.row(ks); listed && ks.listedBy != walk {
			offer(row)
		}
		ks.listedBy = walk
		return rowCost
	}
}

func (a *Agent) row(ks *keyState) (wire.Item, bool) {
	switch {
	case ks.slots != nil:
		limit := int64(ks.maxSlots())
		row := wire.Item{Ref: ks.ref, Flags: wire.HasQueued.At(a.level), Amount: limit, Remaining: limit - int64(ks.slots.inUse), Queued: int64(ks.slots.queued)}
		return row, ks.slots.inUse > 0 || ks.slots.queued > 0
	case ks.nodeBucket != nil:
		state := ks.nodeBucket.read(a.now)
		return wire.Row(ks.ref, ks.nodeBucket.shape, state, a.now), !state.Idle()
	}
	return wire.Item{}, false
}

// blockedHere reports whether the key's node bucket is blocked.
func (ks *keyState) blockedHere(now bucket.Time) bool {
	return ks.nodeBucket != nil && ks.nodeBucket.state.BlockedUntil > now
}

// countBlocked returns the number of a quota's blocked node buckets. For a quota with many keys it is as of
// the last pass of sweep.
func (a *Agent) countBlocked(qs *quotaState) (blocked int) {
	if len(qs.keys) > listing.MaxAtOnce {
		return qs.blocked
	}
	for _, ks := range qs.keys {
		a.catchUp(ks)
		if ks.blockedHere(a.now) {
			blocked++
		}
	}
	return blocked
}
