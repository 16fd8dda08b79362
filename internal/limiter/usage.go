package limiter

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// Usage is the state of some of a quota's keys: the blocked first, then the busiest.
type Usage struct {
	Keys []KeyUsage
	// Tracked and Blocked count all of the quota's keys, not only those listed.
	Tracked, Blocked int
}

// KeyUsage is the state of one bucket, or of one key's slots.
type KeyUsage struct {
	Key quota.Key
	// Limit is the burst or the number of slots. Remaining is negative in debt.
	Limit, Remaining int64
	// Reset is the time until the bucket is full again.
	Reset      time.Duration
	BlockedFor time.Duration
	// Queued is the requests that wait for the key's slots. It is zero at feature level 1.
	Queued int64
}

// Usage reports on keys or, if nil, on up to limit of the blocked and the busiest.
// A key whose bucket is full, or that holds no slot, is not listed. Where each
// node has a limit of its own, a key shows the node that has least left.
func (l *Limiter) Usage(ctx context.Context, d *quota.Definition, keys []quota.Key, limit int) (Usage, error) {
	call := &accounts.Call{Quota: d, Keys: keys, Limit: limit}
	if err := l.call(ctx, call); err != nil {
		return Usage{}, err
	}
	usage := Usage{Tracked: call.Tracked, Blocked: call.Blocked}
	for _, row := range call.Rows {
		usage.Keys = append(usage.Keys, KeyUsage(row))
	}
	return usage, nil
}

// Remaining asks the leader for the tokens or slots that one key has left, which are none while it is blocked.
// It reports false for a key that has them all.
func (l *Limiter) Remaining(ctx context.Context, d *quota.Definition, key quota.Key) (remaining int64, inUse bool, err error) {
	usage, err := l.Usage(ctx, d, []quota.Key{key}, namedOnly)
	if err != nil || len(usage.Keys) == 0 {
		return 0, false, err
	}
	if usage.Keys[0].BlockedFor > 0 {
		return 0, true, nil
	}
	return max(0, usage.Keys[0].Remaining), true, nil
}

// Reset refills and unblocks keys, or all of them if nil, on every reachable node.
func (l *Limiter) Reset(ctx context.Context, d *quota.Definition, keys []quota.Key) error {
	return l.call(ctx, &accounts.Call{Quota: d, Keys: keys, Reset: true})
}

// Block blocks keys of a rate limit for span, on every reachable node. The cluster must be at feature level 2.
func (l *Limiter) Block(ctx context.Context, d *quota.Definition, keys []quota.Key, span time.Duration) error {
	return l.call(ctx, &accounts.Call{Quota: d, Keys: keys, BlockFor: span})
}

func (l *Limiter) call(ctx context.Context, call *accounts.Call) error {
	done := newSignal()
	call.Done = done.raise
	l.agent.Call(call, l.clock.now())
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-done:
	}
	if !call.Answered {
		return ErrNoLeader
	}
	return nil
}

// Stats is what one node knows of its own limiting. Counts run from its start.
type Stats struct {
	// OnShare says that the node is in degraded mode: the leader is unreachable, and it enforces a 1/N
	// share of each quota.
	OnShare   bool
	ShareTime time.Duration
	// Asks went to the ledger in Batches. RoundTrips of them were answered, in RoundTripTime altogether.
	Asks, Batches, RoundTrips uint64
	RoundTripTime             time.Duration
	// CheckpointLag is the age of the oldest spend not yet committed; zero off the leader.
	CheckpointLag time.Duration
	// Keys is the buckets that this node keeps.
	Keys int
	// Overflowed counts the charges for whose key there was no room.
	Overflowed uint64
	// Quotas is keyed by Definition.ID, and leaves out quotas with nothing to report.
	Quotas map[uint64]QuotaStats
	// Limits is keyed likewise, and leaves out the keys that have had no traffic lately.
	Limits map[uint64][]AdaptiveLimit
}

// QuotaStats is one quota's part of Stats.
type QuotaStats struct {
	BlockedKeys int
	// SlotsInUse counts the requests in flight through this node.
	SlotsInUse int
	// Queued counts the requests that wait on this node for a slot or for tokens.
	Queued int
}

// AdaptiveLimit is the state of one key's adaptive limit.
type AdaptiveLimit struct {
	Key   quota.Key
	Limit int
	// Baseline is the backend's latency without load, or zero if that is not known yet.
	Baseline time.Duration
}

// Stats reports on this node.
func (l *Limiter) Stats() Stats {
	own := l.agent.Stats(l.clock.now())
	stats := Stats{
		OnShare: own.OnShare, ShareTime: own.ShareTime,
		Asks: own.Asks, Batches: own.Batches, RoundTrips: own.RoundTrips, RoundTripTime: own.RoundTripTime,
		Quotas: map[uint64]QuotaStats{}, Limits: map[uint64][]AdaptiveLimit{},
	}
	l.ledger.do(func(ledger *accounts.Ledger) {
		shared := ledger.Stats(l.clock.now())
		stats.CheckpointLag = shared.Lag
		stats.Keys = shared.Keys + own.Keys
		stats.Overflowed = shared.Overflowed + own.Overflowed
		for id, n := range shared.Blocked {
			own.Blocked[id] += n
		}
	})
	for id, n := range own.Blocked {
		stats.Quotas[id] = QuotaStats{BlockedKeys: n}
	}
	for id, n := range own.SlotsInUse {
		stats.Quotas[id] = QuotaStats{SlotsInUse: n}
	}
	for id, n := range own.Queued {
		counts := stats.Quotas[id]
		counts.Queued = n
		stats.Quotas[id] = counts
	}
	for id, limits := range own.Limits {
		for _, limit := range limits {
			stats.Limits[id] = append(stats.Limits[id], AdaptiveLimit(limit))
		}
	}
	return stats
}
