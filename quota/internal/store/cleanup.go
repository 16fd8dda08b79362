package store

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	// sweepPause is the pause between two sweeps of the whole store.
	sweepPause = 250 * time.Millisecond
	// samplePause is the pause after a sample that found nothing to evict.
	samplePause = 100 * time.Millisecond
	// sampleSize is how many buckets are looked at to learn which are the fullest.
	sampleSize = 2048
	// evictDivisor says how many buckets one sample marks for eviction: the fullest 1/evictDivisor.
	evictDivisor = 16
)

// cleanupState is the progress of sweeping full buckets, and of evicting at maxKeys.
type cleanupState struct {
	sweepCursor, evictCursor cursor
	// sweepAt is when the next pass of Sweep may start.
	sweepAt bucket.Time
	// threshold is the greatest spentFraction at which a bucket is evicted.
	threshold float64
	// evictions is how many more buckets may be evicted before a new sample sets threshold.
	evictions int
	// nextSampleAt delays the next sample after one found nothing to evict, so that not every new key
	// starts a search.
	nextSampleAt bucket.Time
}

// cursor is a position in the store. If the store changes during a pass, an entry may be missed until the
// next pass.
type cursor struct{ account, page, place int }

// at returns the entry at or after c. At the end it returns nil, and c starts again.
func (s *Store) at(c *cursor) (*Account, *entry) {
	for ; c.account < s.accounts.Len(); c.account, c.page, c.place = c.account+1, 0, 0 {
		a := s.accounts.At(c.account)
		for ; c.page < len(a.table.pages); c.page, c.place = c.page+1, 0 {
			if p := &a.table.pages[c.page]; c.place < p.len {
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

// spentFraction returns the part of e's bucket that is spent, and whether it may be evicted at all.
func (a *Account) spentFraction(e *entry, now bucket.Time) (float64, bool) {
	shape := a.Shape(e.key)
	state := shape.Advance(e.state, now)
	protected := state.BlockedUntil != 0 || a.Consistency == quota.Strict || e.key == bucket.Overflow()
	return state.Spent / float64(max(shape.Burst, 1)), state.Idle() || !protected
}

// MakeRoom reports whether one more bucket fits, if need be after evicting
// some of the fullest. It never evicts a block or a strict quota's bucket.
func (s *Store) MakeRoom(now bucket.Time) bool {
	for s.keys >= s.maxKeys {
		if s.evictions == 0 && !s.sample(now) {
			return false
		}
		s.evict(now)
	}
	return true
}

// sample sets the threshold, and reports whether there is anything to evict.
func (s *Store) sample(now bucket.Time) bool {
	// If the wait is longer than a pause, the clock has stepped back.
	if wait := s.nextSampleAt.Sub(now); wait > 0 && wait <= samplePause {
		return false
	}
	var found []float64
	stride := s.keys/sampleSize + 1
	next := 0
	for _, a := range s.accounts.All() {
		for i := range a.table.pages {
			p := &a.table.pages[i]
			for ; next < p.len; next += stride {
				if fraction, ok := a.spentFraction(p.at(next), now); ok {
					found = append(found, fraction)
				}
			}
			next -= p.len
		}
	}
	if len(found) == 0 {
		s.nextSampleAt = now.Add(samplePause)
		return false
	}
	slices.Sort(found)
	s.threshold = found[len(found)/evictDivisor]
	s.evictions = len(found)*stride/evictDivisor + 1
	return true
}

// evict drops the next bucket within the threshold. If a whole pass finds none, it sets evictions to zero,
// so that MakeRoom takes a new sample.
func (s *Store) evict(now bucket.Time) {
	for range s.keys + 1 {
		a, e := s.at(&s.evictCursor)
		if a == nil {
			continue
		}
		fraction, ok := a.spentFraction(e, now)
		s.evictCursor.place++
		if ok && fraction <= s.threshold {
			a.Put(e.key, bucket.State{})
			s.evictions--
			return
		}
	}
	s.evictions = 0
}
