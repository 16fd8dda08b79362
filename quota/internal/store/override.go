package store

import (
	"iter"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// A change of an override converts its one bucket at once, on every node, since no checkpoint names the
// whole table of overrides. The leader then puts the bucket into a checkpoint, which replaces what each
// follower has worked out by its own clock.

// redefine moves the account to another definition of its quota.
func (a *Account) redefine(d *quota.Definition, now bucket.Time) {
	next := bucket.NewRule(d)
	var carried []entry
	for key := range Reshaped(a.Definition, d) {
		if state, found := a.Get(key); found {
			carried = append(carried, entry{key, a.Shape(key).Carry(state, next.Shape(key), now)})
		}
	}
	if a.Revision != d.Revision {
		a.table.rewrite(a.Rule, next, now)
	}
	a.Rule = next
	for _, e := range carried {
		a.Put(e.key, e.state)
	}
}

// Reshaped yields the keys whose buckets must be converted because their overrides differ. The count of a
// calendar period needs no converting: it is the same under any limit.
func Reshaped(old, next *quota.Definition) iter.Seq[override.Key] {
	if old.Period != quota.Rolling && next.Period != quota.Rolling {
		return override.Changed(nil, nil)
	}
	return override.Changed(old.Overrides, next.Overrides)
}

// SetOverrides gives the account the overrides of d, and leaves any rewrite of the quota for later.
func (a *Account) SetOverrides(d *quota.Definition, now bucket.Time) {
	if a.Revision != d.Revision {
		own := *a.Definition
		own.Overrides = d.Overrides
		d = &own
	}
	a.redefine(d, now)
}

// underPresentOverride converts a bucket of a checkpoint that was cut at some time, and may have entered
// the log after a change of the bucket's override. recorded is the allowance that the bucket had then, or
// zero if it had no override.
func underPresentOverride(rule *bucket.Rule, key quota.Key, state bucket.State, recorded quota.Allowance, at bucket.Time) bucket.State {
	hadOverride := recorded != quota.Allowance{}
	if rule.Period != quota.Rolling || (!hadOverride && rule.Overrides == nil) {
		return state
	}
	then := bucket.Plain(rule).Shape(key)
	if hadOverride {
		then = bucket.ShapeOf(rule, recorded)
	}
	if present := rule.Shape(key); *present != *then {
		return then.Carry(state, present, at)
	}
	return state
}
