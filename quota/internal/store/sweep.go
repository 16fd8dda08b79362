package store

import (
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// sweepPause is the pause between two sweeps of the whole store.
const sweepPause = 250 * time.Millisecond

// sweepState is the progress of dropping full buckets.
type sweepState struct {
	sweepCursor cursor
	// sweepAt is when the next pass of Sweep may start.
	sweepAt bucket.Time
}

// cursor is a position in the store. If the store changes during a pass, an entry may be missed until the
// next pass.
type cursor struct{ account, page, place int }

// at returns the entry at or after c, converted to its account's rule. At the end it returns nil, and c
// starts again.
func (s *Store) at(c *cursor) (*Account, *entry) {
	for ; c.account < s.accounts.Len(); c.account, c.page, c.place = c.account+1, 0, 0 {
		a := s.accounts.At(c.account)
		for ; c.page < len(a.table.pages); c.page, c.place = c.page+1, 0 {
			switch p := &a.table.pages[c.page]; {
			case c.place >= p.len:
			case p.chunkOf(c.place).version != a.table.version:
				return a, a.table.edit(p, c.place)
			default:
				return a, p.at(c.place)
			}
		}
	}
	*c = cursor{}
	return nil, nil
}

// Sweep drops some of the buckets that had filled, and blocks that had ended,
// by until. It reports whether there were any. Call it often.
func (s *Store) Sweep(until, now bucket.Time) (swept bool) {
	if now < s.sweepAt {
		return false
	}
	for budget := 4096 + s.keys/256; budget > 0; budget-- {
		a, e := s.at(&s.sweepCursor)
		if a == nil {
			s.endSweep(now)
			break
		}
		state := a.Shape(e.key).Advance(e.state, max(until, e.state.At))
		if a.AwaitsClosing(e.state, until) {
			state = e.state
		}
		if !state.Idle() {
			s.sweepCursor.place++
			// A bucket that stays costs eight times as much, so the sweep is slow where there is little to
			// drop.
			budget -= 7
		}
		if state.Idle() || state.BlockedUntil != e.state.BlockedUntil {
			a.Put(e.key, state)
			swept = true
		}
	}
	return swept
}

func (s *Store) endSweep(now bucket.Time) {
	s.sweepAt = now.Add(sweepPause)
	for id, a := range s.accounts.All() {
		if a.table.len == 0 {
			s.accounts.Delete(id)
		}
	}
}
