package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// pattern is a way of spreading load over time and nodes.
type pattern string

const (
	even   pattern = "even"
	skewed pattern = "skewed"
	// bursty load comes in clumps, each to one node.
	bursty pattern = "bursty"
)

type arrival struct {
	node *node
	at   time.Duration
}

// arrivals returns about perSecond requests a second, in clumps of at most clump.
func (w *world) arrivals(p pattern, perSecond float64, span time.Duration, clump int) (all []arrival) {
	favourite := pick(w.random, w.nodes...)
	for at := time.Duration(0); at < span; {
		n := pick(w.random, w.nodes...)
		size := 1
		if p == skewed && w.random.IntN(20) > 0 {
			n = favourite
		}
		if p == bursty {
			size = 1 + w.random.IntN(max(1, clump))
		}
		for i := range size {
			all = append(all, arrival{n, at + time.Duration(i)*time.Microsecond})
		}
		mean := time.Duration(float64(size) / perSecond * float64(time.Second))
		at += time.Duration(size)*time.Microsecond + w.between(mean/2, mean*3/2)
	}
	return all
}

// pausesAndSpikes returns stretches of load around perSecond, between which the clients pause, spike, or
// pause and then spike. A spike is about so many requests at once.
func (w *world) pausesAndSpikes(perSecond float64, span time.Duration, spike int) (all []arrival) {
	for at := time.Duration(0); at < span; {
		stretch := w.between(150*ms, 600*ms)
		for _, a := range w.arrivals(w.pattern(), perSecond*pick(w.random, 0.5, 0.9, 1.5), stretch, 5) {
			all = append(all, arrival{a.node, at + a.at})
		}
		at += stretch + pick(w.random, 0, w.between(0, 150*ms), w.between(0, 700*ms))
		if w.oneIn(3) {
			continue
		}
		for _, a := range w.arrivals(w.pattern(), float64(spike)/ms.Seconds(), ms, 5) {
			all = append(all, arrival{a.node, at + a.at})
		}
		at += 2 * ms
	}
	return slices.DeleteFunc(all, func(a arrival) bool { return a.at >= span })
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func rateLimit(id uint64, consistency quota.Consistency, perSecond float64, burst int64) *quota.Definition {
	allowance := quota.Allowance{Rate: perSecond, Burst: burst}
	return &quota.Definition{Name: fmt.Sprint("q", id), ID: id, Revision: 1, Consistency: consistency, Primary: allowance, Secondary: allowance, Interval: time.Second}
}

func concurrency(id uint64, consistency quota.Consistency, slots int, queueTimeout time.Duration) *quota.Definition {
	return &quota.Definition{Name: fmt.Sprint("q", id), ID: id, Revision: 1, Measure: quota.Slots, Consistency: consistency, Max: slots, QueueTimeout: queueTimeout, MaxQueue: 1000}
}

// negligibleRate is a rate too slow to matter.
const negligibleRate = 1e-6

// ideal is a bucket that decides each request as it arrives. It shares no code with the real ones.
type ideal struct {
	quota.Allowance
	spent float64
	at    time.Duration
}

func (b *ideal) level(at time.Duration) float64 {
	b.spent = max(0, b.spent-b.Rate*(at-b.at).Seconds())
	b.at = at
	return float64(b.Burst) - b.spent
}

func (b *ideal) take(cost int64, at time.Duration) bool {
	if b.level(at) < float64(cost)-1e-6 {
		return false
	}
	b.spent += float64(cost)
	return true
}
