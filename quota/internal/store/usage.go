package store

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/listing"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Usage returns the account's buckets for a listing. A walk shows them as they are when it starts, by clock.
func (a *Account) Usage(clock func() bucket.Time) listing.Source { return usage{a, clock} }

type usage struct {
	account *Account
	clock   func() bucket.Time
}

func (u usage) Counts() (keys, blocked int) { return u.account.table.len, u.account.table.blocks }

func (u usage) Row(key quota.Key) (wire.Item, bool) {
	state, _ := u.account.Get(key)
	return row(u.account.Rule, key, state, u.clock())
}

func row(rule *bucket.Rule, key quota.Key, state bucket.State, now bucket.Time) (wire.Item, bool) {
	shape := rule.Shape(key)
	state = shape.Advance(state, now)
	return wire.Row(bucket.Ref{Quota: rule.ID, Key: key}, shape, state, now), !state.Idle()
}

func (u usage) Walk() listing.Walk {
	frozen := u.account.table.freeze()
	rule := u.account.Rule
	now := u.clock()
	var chunks []chunk
	return func(offer func(wire.Item)) (cost int) {
		for len(chunks) == 0 {
			if len(frozen.pages) == 0 {
				return 0
			}
			chunks = frozen.pages[0].chunks
			// The chunks that the account has copied meanwhile can now be freed.
			frozen.pages[0] = page{}
			frozen.pages = frozen.pages[1:]
		}
		c := chunks[0]
		chunks = chunks[1:]
		for i := range c.entries {
			e := &c.entries[i]
			if item, listed := row(rule, e.key, c.version.convert(&e.key, e.state, frozen.version), now); listed {
				offer(item)
			}
		}
		return len(c.entries) * (1 + c.version.distance(frozen.version))
	}
}
