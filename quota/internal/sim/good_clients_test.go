package sim

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// TestGoodClients checks what is promised to a client that keeps to its limits, or waits as it is told.
func TestGoodClients(t *testing.T) {
	trySeeds(t, 36, map[string]trial{"under": underTheLimit, "at": atTheLimit})
}

// keepTo puts the nodes far apart, and sends pauses and spikes that use at most a part of a quota's rate
// and burst, and a stacked monthly quota up to its last token. It returns the first quota.
func (w *world) keepTo(part float64) *quota.Definition {
	const span = time.Second
	w.net.loss = 0
	w.net.delay = pick(w.random, 5*ms, 10*ms, 20*ms, 40*ms)
	// The leader takes a second to believe that the delay has grown, and measures it at once in a new term.
	w.elect(w.leader)
	w.run(w.handoverTime())
	perSecond := pick(w.random, 9.0, 100, 200)
	d := rateLimit(1, w.shared(), perSecond, pick[int64](w.random, 10, 10, 40))
	d.BlockInterval = time.Minute
	allowance := quota.Allowance{Rate: part * perSecond, Burst: int64(part * float64(d.Primary.Burst))}
	arrivals := conforming(w.pausesAndSpikes(perSecond, span, int(d.Primary.Burst)), allowance)
	month := w.daily(2, quota.Cluster, int64(len(arrivals)))
	month.Period = quota.Month
	month.BlockInterval = time.Minute
	w.write(d, month)
	w.load(arrivals, span, d, month)
	w.checkBound(d)
	return d
}

// underTheLimit: a client 10% under its limit is never refused, wherever the nodes are.
func underTheLimit(w *world) {
	d := w.keepTo(0.9)
	w.figures.noteFor(d, "requests refused", float64(len(w.requests(d, (*request).refused))))
	w.checkNone(d, "a client within its limit was refused", (*request).refused)
}

// atTheLimit: a client that an ideal bucket would never refuse is never blocked.
func atTheLimit(w *world) {
	d := w.keepTo(1)
	w.checkNone(d, "a client at its limit was blocked", func(r *request) bool { return r.decision.Outcome == quota.Blocked })
}
