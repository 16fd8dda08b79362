package limiter

import (
	"math/rand/v2"
	"sync"

	"github.com/authd-proxy/authd/quota"
)

const (
	// countedSteps is the steps of time that a count covers: the present one, and the 60 before it.
	countedSteps = 61
	// evictionSamples is how many keys are compared to choose the one that gives way.
	evictionSamples = 8
)

// recentCounts counts how often something has lately happened to each key. Its user chooses how long a step of time is.
//
// The counts are exact up to maxKeys keys. Then a new key replaces one of a few that are picked at random: the
// one with the lowest count for the number of keys that its quota has. So a flood of keys that are each counted
// once displaces neither a key that is counted often nor the keys of other quotas. A count is never too high.
type recentCounts struct {
	// maxKeys bounds the keys, of all quotas together. Each takes about 450 bytes.
	maxKeys int

	mu   sync.Mutex
	keys []countedKey
	// index finds a key in keys.
	index map[quotaKey]int
	// keysOf counts the keys of each quota that has any.
	keysOf map[uint64]int
}

type quotaKey struct {
	quota uint64
	key   quota.Key
}

type countedKey struct {
	quotaKey
	// step is the latest that byStep holds. It never goes back.
	step int64
	// byStep is a ring, and total its sum.
	byStep [countedSteps]uint32
	total  uint64
}

// advance forgets the steps that are too old by now.
func (k *countedKey) advance(now int64) {
	for k.step < now && k.total > 0 {
		k.step++
		k.total -= uint64(k.byStep[k.step%countedSteps])
		k.byStep[k.step%countedSteps] = 0
	}
	k.step = max(k.step, now)
}

func (r *recentCounts) add(id quotaKey, step int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, found := r.index[id]
	if !found {
		at = r.makeRoom(step)
		r.keys[at] = countedKey{quotaKey: id}
		r.index[id] = at
		r.keysOf[id.quota]++
	}
	k := &r.keys[at]
	k.advance(step)
	k.byStep[k.step%countedSteps]++
	k.total++
}

// makeRoom returns a free place in keys.
func (r *recentCounts) makeRoom(step int64) int {
	if r.index == nil {
		r.index = map[quotaKey]int{}
		r.keysOf = map[uint64]int{}
	}
	if len(r.keys) < r.maxKeys {
		r.keys = append(r.keys, countedKey{})
		return len(r.keys) - 1
	}
	at := r.leastWorthKeeping(step)
	old := r.keys[at].quotaKey
	delete(r.index, old)
	r.keysOf[old.quota]--
	if r.keysOf[old.quota] == 0 {
		delete(r.keysOf, old.quota)
	}
	return at
}

func (r *recentCounts) leastWorthKeeping(step int64) (least int) {
	var leastWorth float64
	for sample := range evictionSamples {
		at := rand.IntN(len(r.keys))
		k := &r.keys[at]
		k.advance(step)
		if worth := float64(k.total) / float64(r.keysOf[k.quota]); sample == 0 || worth < leastWorth {
			least = at
			leastWorth = worth
		}
	}
	return least
}

func (r *recentCounts) of(quotaID uint64, step int64) map[quota.Key]uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := make(map[quota.Key]uint64, r.keysOf[quotaID])
	for i := range r.keys {
		k := &r.keys[i]
		if k.quota != quotaID {
			continue
		}
		k.advance(step)
		if k.total > 0 {
			counts[k.key] = k.total
		}
	}
	return counts
}
