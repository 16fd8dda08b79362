package adaptive

import (
	"math"
	"time"
)

// Retention is how long the state of a limit is kept after its last step.
const Retention = 10 * time.Minute

// These are ratios of the latency to the baseline. Below growRatio the limit rises, and above cutRatio it falls,
// both towards targetRatio.
const (
	growRatio   = 1.3
	targetRatio = 1.45
	cutRatio    = 1.6
)

const (
	// After an overload the limit stays below the one that failed for overloadHold, and then grows in small steps
	// until overloadCaution has passed. A backend that answers 503 gives no warning through its latency.
	overloadHold    = 3 * time.Second
	overloadCaution = 6 * time.Second
	// minSilence is the least time without a sample after which Tick acts.
	minSilence = 2 * time.Second
	// plateauWindows is the length of a plateau that shows a new baseline. Two windows could agree by chance, if the
	// backend changed during the first.
	plateauWindows = 3
)

// Bounds are the least and the most that a limit may be.
type Bounds struct{ Min, Max int }

// Clamp returns the nearest limit within the bounds. Max wins if they conflict.
func (b Bounds) Clamp(limit int) int { return min(max(limit, b.Min), b.Max) }

// State is what another Controller needs to carry on.
type State struct {
	Limit int
	// Baseline is zero until it has been measured.
	Baseline time.Duration
}

// Controller sets one limit. Its times may count from any fixed moment.
type Controller struct {
	// limit leaves out a probe.
	limit int
	// baseline is a logarithm, or zero if it is unknown.
	baseline float64
	window   window
	plateau  plateau
	probe    probe
	// probeAt is the earliest time for the next probe.
	probeAt time.Duration
	// overloadLimit is the limit at the last overload, which was at overloadAt. It is zero if there was none.
	overloadLimit int
	overloadAt    time.Duration
	// heardAt is when the last sample came, or the limit was last not reached.
	heardAt time.Duration
}

// plateau describes the first of a run of similar windows.
type plateau struct {
	reading
	limit, inFlight int
	windows         int
}

// New returns a Controller that starts from a state.
func New(s State, now time.Duration) *Controller {
	c := &Controller{limit: s.Limit, window: window{openedAt: now}, heardAt: now}
	if s.Baseline > 0 {
		c.baseline = toLog(s.Baseline)
		// A change of leader has held up requests already.
		c.probeAt = now + probeInterval
	}
	return c
}

// State returns the limit, apart from any probe, and the baseline.
func (c *Controller) State() State {
	if c.baseline == 0 {
		return State{Limit: c.limit}
	}
	return State{Limit: c.limit, Baseline: fromLog(c.baseline)}
}

// Enforced returns the number of requests that may be in flight now.
func (c *Controller) Enforced() int {
	if c.probe.running() {
		return c.probe.limit
	}
	return c.limit
}

// Observe takes the samples of one node, and reports whether it has made a step.
func (c *Controller) Observe(s Summary, inFlight int, b Bounds, now time.Duration) bool {
	c.limit = b.Clamp(c.limit)
	c.heardAt = now
	before := c.Enforced()
	c.window.add(s, inFlight, before, now)
	if !c.window.complete(now) {
		return false
	}
	switch {
	case c.window.overloaded():
		c.backOff(now)
	case c.probe.running():
		c.continueProbe(b, now)
	default:
		c.followLatency(b, now)
	}
	c.limit = b.Clamp(c.limit)
	c.window = window{openedAt: now}
	if c.Enforced() != before {
		c.window.skip = int64(inFlight)
	}
	return true
}

// Tick reports whether it has made a step. If streams hold every slot, no request starts and so no sample comes.
// Tick then ends a probe, or raises the limit, so that it cannot stay low for ever.
func (c *Controller) Tick(inFlight int, b Bounds, now time.Duration) bool {
	if inFlight < c.Enforced() || c.Enforced() >= b.Max {
		c.heardAt = now
	}
	if now-c.heardAt < max(minSilence, 4*fromLog(max(c.baseline, c.plateau.mean))) {
		return false
	}
	if c.probe.running() {
		c.endProbe(now)
	} else {
		c.limit = b.Clamp(inFlight + smallStep(inFlight))
	}
	c.heardAt = now
	return true
}

func smallStep(limit int) int { return max(1, limit/16) }

// cut lowers the limit by a factor, but by no more than half of what was in use.
func (c *Controller) cut(factor float64, now time.Duration) {
	// A limit far above the traffic would otherwise take many steps to have any effect.
	inUse := min(c.limit, 2*c.window.inFlight)
	c.limit = min(c.limit-1, int(math.Round(float64(inUse)*max(factor, 0.5))))
	c.probeAt = min(c.probeAt, now+maxProbeDelayAfterCut)
}

func (c *Controller) backOff(now time.Duration) {
	c.overloadLimit = c.Enforced()
	c.overloadAt = now
	if c.probe.running() {
		c.limit = c.probe.limit
		c.endProbe(now)
	}
	c.plateau = plateau{}
	c.cut(1-c.window.failedShare(), now)
}

func (c *Controller) followLatency(b Bounds, now time.Duration) {
	r := c.window.reading()
	if c.baseline == 0 || r.high() < c.baseline {
		c.baseline = r.high()
	}
	if c.plateau.windows == 0 || !c.plateau.similar(r) {
		c.plateau = plateau{reading: r, limit: c.limit, inFlight: c.window.inFlight}
	}
	c.plateau.windows++
	slow := r.low()-c.baseline > math.Log(cutRatio)
	halvingDidNotHelp := c.plateau.windows >= plateauWindows && 2*c.window.inFlight <= c.plateau.inFlight
	switch {
	case slow && (halvingDidNotHelp || c.limit <= b.Min):
		c.baseline = r.mean
		c.limit = max(c.limit, c.plateau.limit)
	case slow:
		c.cut(c.factorFor(r), now)
	case r.low()-c.baseline < math.Log(growRatio) && c.limit < b.Max:
		c.grow(c.factorFor(r), now)
	case c.window.saturated() && now >= c.probeAt:
		c.beginProbe(r, b, now)
	}
}

// factorFor returns by how much to scale the limit so that a busy backend has the target latency.
func (c *Controller) factorFor(r reading) float64 { return targetRatio * math.Exp(c.baseline-r.mean) }

func (c *Controller) grow(factor float64, now time.Duration) {
	next := max(c.limit+1, int(float64(c.limit)*min(factor, targetRatio)))
	if since := now - c.overloadAt; c.overloadLimit > 0 && since < overloadCaution {
		safe := c.overloadLimit - smallStep(c.overloadLimit)
		if since >= overloadHold {
			safe = max(safe, c.limit+smallStep(c.limit))
		}
		next = min(next, safe)
	}
	c.limit = max(c.limit, next)
}
