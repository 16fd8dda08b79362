// Package evict decides which bucket gives way at max_keys. The ledger's store and the agent follow the
// same rules:
//
//   - The quota with the most keys gives way, and drops its fullest bucket.
//   - A quota that has less than its equal part of max_keys never gives way to another, and always has
//     room, even if that takes the total past max_keys.
//
// The equal part is max_keys divided by the number of quotas that have keys. So N quotas, whose buckets
// all must be kept, can together reach max_keys times 1 + 1/2 + ... + 1/N.
package evict

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	// sampleSize is how many of a quota's buckets are looked at to learn which are the fullest.
	sampleSize = 2048
	// samplePause is the pause after a sample that found nothing to evict.
	samplePause = 100 * time.Millisecond
	// looksPerEviction bounds the work: one sample marks at least one bucket for every so many that it saw.
	looksPerEviction = 256
	// quotasPerEviction bounds the work of finding the quota with the most keys, in the same way.
	quotasPerEviction = 64
)

// Candidate is a bucket that may be evicted.
type Candidate struct {
	Key   quota.Key
	Spent float64
	Burst int64
}

func (c Candidate) spentFraction() float64 { return c.Spent / float64(max(c.Burst, 1)) }

// MayEvict reports whether a bucket that is up to date may be forgotten. A block, and the spending of a
// strict quota or of a calendar period, never may.
func MayEvict(d *quota.Definition, key quota.Key, state bucket.State) bool {
	protected := state.BlockedUntil != 0 || d.Consistency == quota.Strict || d.Period != quota.Rolling || key == bucket.Overflow()
	return state.Idle() || !protected
}

// Quota is the buckets of one quota.
type Quota interface {
	// Len is zero once the quota is gone.
	Len() int
	// Sample visits every stride-th key, from the one at offset.
	Sample(offset, stride int) iter.Seq[quota.Key]
	// Candidate returns false if key has no bucket, or one that must be kept.
	Candidate(key quota.Key, now bucket.Time) (Candidate, bool)
	Evict(key quota.Key)
	// Marked returns the same Marked at each call.
	Marked() *Marked
}

// Limit keeps the buckets of all quotas within MaxKeys.
type Limit struct {
	MaxKeys int
	// largest had the most keys at the last search, and stands for that quota for searchIn more evictions.
	largest  Quota
	searchIn int
}

// Census is what a Limit needs to know of all the quotas that have keys.
type Census struct {
	Keys, Quotas int
	// Largest returns the quota with the most keys.
	Largest func() Quota
}

// HasRoom reports whether a quota that has so many keys may add one with no eviction.
func (l *Limit) HasRoom(keys int, all Census) bool {
	return all.Keys < l.MaxKeys || keys < l.equalPart(all)
}

func (l *Limit) equalPart(all Census) int {
	return int(bucket.PerMember(int64(l.MaxKeys), max(all.Quotas, 1)))
}

// MakeRoom reports whether q may add a bucket, if need be after one eviction.
func (l *Limit) MakeRoom(q Quota, all Census, now bucket.Time) bool {
	if all.Keys < l.MaxKeys {
		return true
	}
	l.searchIn--
	if l.searchIn < 0 {
		l.largest = all.Largest()
		l.searchIn = all.Quotas / quotasPerEviction
	}
	if l.largest.Len() > max(q.Len(), l.equalPart(all)) && Fullest(l.largest, now) {
		return true
	}
	return l.HasRoom(q.Len(), all) || Fullest(q, now)
}

// Marked is the buckets of one quota that its last sample chose for eviction.
type Marked struct {
	// candidates has the fullest last.
	candidates []Candidate
	// samples counts the samples, so that each looks at other buckets.
	samples int
	// nextSampleAt delays the next sample after one found nothing, so that not every new key starts a search.
	nextSampleAt bucket.Time
}

// Fullest evicts one of the fullest buckets of q, and reports whether q has one that may be evicted.
func Fullest(q Quota, now bucket.Time) bool {
	m := q.Marked()
	for len(m.candidates) > 0 || m.sample(q, now) {
		last := len(m.candidates) - 1
		marked := m.candidates[last]
		m.candidates = m.candidates[:last]
		// A bucket that has been used since the sample is no longer among the fullest.
		if c, found := q.Candidate(marked.Key, now); found && c.Spent <= marked.Spent {
			q.Evict(c.Key)
			return true
		}
	}
	return false
}

// sample marks some of the fullest buckets, and reports whether there are any.
func (m *Marked) sample(q Quota, now bucket.Time) bool {
	// If the wait is longer than a pause, the clock has stepped back.
	if wait := m.nextSampleAt.Sub(now); wait > 0 && wait <= samplePause {
		return false
	}
	m.samples++
	stride := q.Len()/sampleSize + 1
	var found []Candidate
	for key := range q.Sample(m.samples%stride, stride) {
		if c, ok := q.Candidate(key, now); ok {
			found = append(found, c)
		}
	}
	if len(found) == 0 {
		m.nextSampleAt = now.Add(samplePause)
		return false
	}
	slices.SortStableFunc(found, func(a, b Candidate) int { return cmp.Compare(a.spentFraction(), b.spentFraction()) })
	// Buckets within half a token of the fullest are as good as it. Any other may soon be emptier than a
	// key that is yet to come.
	fullest := found[0]
	threshold := fullest.spentFraction() + 0.5/float64(max(fullest.Burst, 1))
	count := len(found)/looksPerEviction + 1
	for count < len(found)/4 && found[count].spentFraction() <= threshold {
		count++
	}
	m.candidates = append(m.candidates, found[:count]...)
	slices.Reverse(m.candidates)
	return true
}
