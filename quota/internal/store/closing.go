package store

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// AwaitsClosing reports whether a bucket holds a count that must go into the book before it changes.
func (a *Account) AwaitsClosing(state bucket.State, now bucket.Time) bool {
	return a.store.KeepsPeriods && bucket.Ended(a.Rule, state, now)
}

// MayAwaitClosing is false if none of the account's buckets does.
func (a *Account) MayAwaitClosing(now bucket.Time) bool {
	return a.earliestDate != 0 && a.AwaitsClosing(bucket.State{Spent: 1, At: a.earliestDate}, now)
}

func (a *Account) noteDate(state bucket.State) {
	if state.Spent > 0 && (a.earliestDate == 0 || state.At < a.earliestDate) {
		a.earliestDate = state.At
	}
}

// AccountAt returns the account in place i, counted round and round, or nil if there is none.
func (s *Store) AccountAt(i int) *Account {
	if s.accounts.Len() == 0 {
		return nil
	}
	return s.accounts.At(i % s.accounts.Len())
}

// InUse reports whether the store still has the account.
func (a *Account) InUse() bool { return a.store.accounts.Get(a.ID) == a }

// Closing is a walk over the buckets of an account that are dated before its present period.
type Closing struct {
	Account *Account
	// start is that of the period in which the walk began.
	start bucket.Time
	// pages and chunks are what is left of a frozen table.
	pages  []page
	chunks []chunk
}

// BeginClosing starts a walk. The account may change between its steps.
func (a *Account) BeginClosing(now bucket.Time) *Closing {
	return &Closing{Account: a, start: bucket.Time(bucket.PeriodAt(a.Rule, now).Start), pages: a.table.freeze().pages}
}

// Step calls closeBucket for those of the next few keys that may await closing. It reports false at the end.
func (c *Closing) Step(now bucket.Time, closeBucket func(quota.Key)) bool {
	for len(c.chunks) == 0 {
		if len(c.pages) == 0 {
			// If the clock has stepped back meanwhile, the buckets of its present period were left open.
			c.Account.earliestDate = min(c.start, now)
			return false
		}
		c.chunks = c.pages[0].chunks
		// The chunks that the account has copied meanwhile can now be freed.
		c.pages[0] = page{}
		c.pages = c.pages[1:]
	}
	for _, e := range c.chunks[0].entries {
		if e.state.Spent > 0 && e.state.At < c.start {
			closeBucket(e.key)
		}
	}
	c.chunks = c.chunks[1:]
	return true
}
