package adaptive

import (
	"math"
	"time"
)

const (
	// probeInterval is the least time between probes.
	probeInterval = 15 * time.Second
	// probeRest is the least time between probes, as a multiple of the time that the last one took.
	probeRest = 20
	// healthyProbeInterval follows a probe that left the limit at its maximum.
	healthyProbeInterval = 5 * time.Minute
	// maxProbeDelayAfterCut brings the next probe forward once the limit has fallen.
	maxProbeDelayAfterCut = 30 * time.Second
)

// probe measures the baseline. It starts only while the limit is reached, since only then does the baseline decide
// what is refused.
type probe struct {
	// limit is zero while no probe runs.
	limit   int
	beganAt time.Duration
	// first is the latency before the probe, and last that of its previous window.
	first, last reading
}

func (p *probe) running() bool { return p.limit > 0 }

func (c *Controller) beginProbe(r reading, b Bounds, now time.Duration) {
	c.probe = probe{limit: b.Clamp(c.limit / 2), beganAt: now, first: r, last: r}
}

func (c *Controller) continueProbe(b Bounds, now time.Duration) {
	r := c.window.reading()
	p := &c.probe
	changed := !r.similar(p.last)
	switch {
	case changed && r.mean > p.last.mean:
		// The backend has changed during the probe, which therefore shows nothing.
		took := now - p.beganAt
		c.endProbe(now)
		c.probeAt = now + 4*took
	case changed && p.limit > b.Min && !r.similar(reading{mean: c.baseline}):
		p.last = r
		p.limit = b.Clamp(p.limit / 2)
	default:
		c.baseline = r.mean
		if p.first.low()-c.baseline > math.Log(cutRatio) {
			c.limit = max(p.limit, int(math.Round(float64(c.limit)*c.factorFor(p.first))))
		}
		c.endProbe(now)
		if c.limit >= b.Max {
			c.probeAt = max(c.probeAt, now+healthyProbeInterval)
		}
	}
}

func (c *Controller) endProbe(now time.Duration) {
	c.probeAt = now + max(probeInterval, probeRest*(now-c.probe.beganAt))
	c.probe = probe{}
	c.plateau = plateau{}
}
