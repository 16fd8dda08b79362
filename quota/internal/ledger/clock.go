package ledger

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	// redateDelay is how long a leader's clock must have run without stepping back before the leader trusts
	// it over the dates of the buckets. A host that starts with a clock in the past has been corrected by then.
	redateDelay = 10 * time.Minute
	// maxFutureDate is how far in the future a bucket may be dated and still be left alone.
	maxFutureDate = time.Minute
)

// wall returns the time of day, by which the store dates its buckets. Timeouts count by now.
func (l *Ledger) wall() bucket.Time { return l.now.Add(-l.clockAhead) }

// SetClockAhead says by how much the times that are passed in are ahead of the time of day. That is how a
// driver corrects a clock that was ahead, since those times must never go back.
func (l *Ledger) SetClockAhead(ahead time.Duration, now bucket.Time) {
	l.advanceClock(now)
	l.clockAhead = ahead
	l.steppedBackAt = l.now
}

// Balance returns a bucket's state as far as this node knows it, dated by the caller's clock.
func (l *Ledger) Balance(rule *bucket.Rule, key quota.Key, now bucket.Time) bucket.State {
	if l.clockAhead == 0 {
		return l.store.Peek(rule, key, now)
	}
	state := l.store.Peek(bucket.OnWallClock(rule), key, now.Add(-l.clockAhead))
	return bucket.Shift(state, l.clockAhead)
}

// redateFutureBuckets moves to the present the buckets that a wrong clock has dated in the future. What
// they have spent then counts in this calendar period, and not until the end of a later one.
func (l *Ledger) redateFutureBuckets() {
	horizon := l.wall().Add(maxFutureDate)
	if l.store.LatestDate <= horizon || l.now.Sub(max(l.openedAt, l.steppedBackAt)) < redateDelay {
		return
	}
	for id, account := range l.store.Accounts() {
		var keys []quota.Key
		for key, state := range account.All() {
			if state.At > horizon {
				keys = append(keys, key)
			}
		}
		for _, key := range keys {
			state, _ := account.Get(key)
			l.markChanged(bucket.Ref{Quota: id, Key: key}, state)
			account.Put(key, bucket.Shift(state, l.wall().Sub(state.At)))
		}
		if len(keys) > 0 {
			l.sendForget(bucket.Ref{Quota: id}, true)
		}
	}
	l.store.LatestDate = horizon
}
