package limiter

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/authd-proxy/authd/quota"
)

const (
	// maxRefusedKeys bounds the keys whose refusals a node counts, over all quotas. They take about 3 MB.
	maxRefusedKeys = 8192
	// refusalMinutes is the minutes that a count covers: the present one, and the hour before it.
	refusalMinutes = 61
	// evictionSamples is how many keys are compared to choose the one that gives way.
	evictionSamples = 8
)

// refusalCounts counts how often each key was refused on this node in the last hour.
//
// The counts are exact up to maxRefusedKeys keys. Then a new key replaces one of a few that are picked at random: the
// one with the fewest refusals for the number of keys that its quota has. So a flood of keys that are each refused
// once displaces neither a key that is refused often nor the keys of other quotas. A count is never too high.
type refusalCounts struct {
	mu   sync.Mutex
	keys []refusedKey
	// index finds a key in keys.
	index map[quotaKey]int
	// keysOf counts the keys of each quota that has any.
	keysOf map[uint64]int
}

type quotaKey struct {
	quota uint64
	key   quota.Key
}

type refusedKey struct {
	quotaKey
	// minute is the latest that byMinute holds. It never goes back.
	minute int64
	// byMinute is a ring, and total its sum.
	byMinute [refusalMinutes]uint32
	total    uint64
}

func minuteOf(sinceStart time.Duration) int64 { return int64(sinceStart / time.Minute) }

// advance forgets the minutes that are too old by now.
func (k *refusedKey) advance(now int64) {
	for k.minute < now && k.total > 0 {
		k.minute++
		k.total -= uint64(k.byMinute[k.minute%refusalMinutes])
		k.byMinute[k.minute%refusalMinutes] = 0
	}
	k.minute = max(k.minute, now)
}

func (r *refusalCounts) add(id quotaKey, minute int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, found := r.index[id]
	if !found {
		at = r.makeRoom(minute)
		r.keys[at] = refusedKey{quotaKey: id}
		r.index[id] = at
		r.keysOf[id.quota]++
	}
	k := &r.keys[at]
	k.advance(minute)
	k.byMinute[k.minute%refusalMinutes]++
	k.total++
}

// makeRoom returns a free place in keys.
func (r *refusalCounts) makeRoom(minute int64) int {
	if r.index == nil {
		r.index = map[quotaKey]int{}
		r.keysOf = map[uint64]int{}
	}
	if len(r.keys) < maxRefusedKeys {
		r.keys = append(r.keys, refusedKey{})
		return len(r.keys) - 1
	}
	at := r.leastWorthKeeping(minute)
	old := r.keys[at].quotaKey
	delete(r.index, old)
	r.keysOf[old.quota]--
	if r.keysOf[old.quota] == 0 {
		delete(r.keysOf, old.quota)
	}
	return at
}

func (r *refusalCounts) leastWorthKeeping(minute int64) (least int) {
	var leastWorth float64
	for sample := range evictionSamples {
		at := rand.IntN(len(r.keys))
		k := &r.keys[at]
		k.advance(minute)
		if worth := float64(k.total) / float64(r.keysOf[k.quota]); sample == 0 || worth < leastWorth {
			least = at
			leastWorth = worth
		}
	}
	return least
}

func (r *refusalCounts) of(quotaID uint64, minute int64) map[quota.Key]uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := make(map[quota.Key]uint64, r.keysOf[quotaID])
	for i := range r.keys {
		k := &r.keys[i]
		if k.quota != quotaID {
			continue
		}
		k.advance(minute)
		if k.total > 0 {
			counts[k.key] = k.total
		}
	}
	return counts
}

// countRefusals counts each quota that has refused a request or, in shadow, would have.
func (l *Limiter) countRefusals(charges []quota.Charge, decision quota.Decision) {
	for i := range charges {
		c := &charges[i]
		// An attempt that is not refused outright is followed by another admission of the same request.
		askedAgain := c.Terms == quota.Attempt && (c.Quota.Shadow || decision.Outcome == quota.Busy)
		if c.Refused && !askedAgain && decision.Outcome != quota.Unavailable {
			l.refusals.add(quotaKey{c.Quota.ID, c.Key}, minuteOf(time.Since(l.clock.start)))
		}
	}
}

// Refusals returns how often this node has refused each key of a quota in the last hour or, under a shadow quota,
// would have. It leaves out the keys that it has not refused.
func (l *Limiter) Refusals(quotaID uint64) map[quota.Key]uint64 {
	return l.refusals.of(quotaID, minuteOf(time.Since(l.clock.start)))
}
