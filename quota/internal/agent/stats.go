package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// Stats is what an Agent knows of itself. Counts run from its start.
type Stats struct {
	OnShare                   bool
	ShareTime                 time.Duration
	Asks, Batches, RoundTrips uint64
	RoundTripTime             time.Duration
	// Keys and Overflowed are of the buckets that the node keeps by itself.
	Keys       int
	Overflowed uint64
	// Blocked, SlotsInUse and Queued are by quota, and leave out zeros. Queued counts the requests that wait for a
	// slot or for tokens.
	Blocked, SlotsInUse, Queued map[uint64]int
	// Limits lists each quota's adaptive limits that the node has heard of.
	Limits map[uint64][]AdaptiveLimit
}

// Stats reports on the agent.
func (a *Agent) Stats(now bucket.Time) Stats {
	a.lock(now)
	defer a.unlock()
	stats := a.stats
	stats.OnShare = a.leaderUnreachable()
	stats.Blocked = map[uint64]int{}
	stats.SlotsInUse = map[uint64]int{}
	stats.Queued = a.countQueued()
	stats.Limits = a.listLimits()
	for ref, ks := range a.keysWithSlots.All() {
		a.lockShard(ks.shard)
		if ks.slots.inUse > 0 {
			stats.SlotsInUse[ref.Quota] += ks.slots.inUse
		}
	}
	for id, qs := range a.quotaStates.All() {
		if qs.Consistency != quota.Node || qs.Measure == quota.Slots {
			continue
		}
		stats.Keys += len(qs.keys)
		if qs.BlockInterval == 0 {
			continue
		}
		if blocked := a.countBlocked(qs); blocked > 0 {
			stats.Blocked[id] = blocked
		}
	}
	return stats
}

func (a *Agent) countQueued() map[uint64]int {
	queued := map[uint64]int{}
	for _, r := range a.requests {
		if r.queuedUntil != 0 {
			queued[r.Charges[r.slotFor].Quota.ID]++
		} else if r.tokens.since != 0 {
			queued[r.Charges[r.tokens.by].Quota.ID]++
		}
	}
	return queued
}
