package ledger

import (
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
)

// maxSingleForgets is the number of changed overrides beyond which the nodes are told to drop all the cached
// refusals of the quota.
const maxSingleForgets = 64

// revision returns the version of the limit that the bucket is under.
func (e *bucketView) revision() uint64 { return bucket.RevisionOf(e.account.Definition, e.ref.Key) }

// setOverrides gives an account the overrides of d. It touches only the buckets whose overrides differ.
func (l *Ledger) setOverrides(account *store.Account, d *quota.Definition) {
	old := account.Rule
	account.SetOverrides(d, l.wall())
	if l.term == 0 {
		return
	}
	l.resets.RecordRewrite(old.Definition, d, l.quotas, l.wall())
	for key := range store.Reshaped(old.Definition, d) {
		l.carryUncommitted(old, account, key)
	}
	l.markReshaped(old, account)
	l.forgetOverridden(old.Definition, d)
}

// carryUncommitted converts the states of one bucket that Follow would restore.
func (l *Ledger) carryUncommitted(old *bucket.Rule, account *store.Account, key quota.Key) {
	for _, p := range [...]*pendingCheckpoint{&l.next, l.inFlight} {
		if p == nil || !p.changes.Has(account.ID) {
			continue
		}
		if keys := &p.changes.Get(account.ID).keys; keys.Has(key) {
			keys.Put(key, old.Shape(key).Carry(keys.Get(key), account.Shape(key), l.wall()))
		}
	}
}

// markReshaped adds to the next checkpoint the buckets that a change of their overrides has converted.
func (l *Ledger) markReshaped(old *bucket.Rule, account *store.Account) {
	for key := range store.Reshaped(old.Definition, account.Definition) {
		if state, found := account.Get(key); found {
			l.markChanged(bucket.Ref{Quota: account.ID, Key: key}, state)
		}
	}
}

// forgetOverridden has the nodes drop the cached refusals of the keys whose overrides have changed.
func (l *Ledger) forgetOverridden(old, next *quota.Definition) {
	count := 0
	for key := range override.Changed(old.Overrides, next.Overrides) {
		count++
		all := count > maxSingleForgets
		l.sendForget(bucket.Ref{Quota: next.ID, Key: key}, all)
		if all {
			return
		}
	}
}
