package limiter

import (
	"math/rand/v2"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// A bucket that refills within seconds says little about its client: it is full at most moments, even under a flood
// that stays within the rate. So each node also counts the refusals of each key, and samples the admissions.
const (
	// refusalStep makes a count of refusals cover an hour, and admissionStep one of admissions 6 s.
	refusalStep   = time.Minute
	admissionStep = 100 * time.Millisecond
	// Every refused key matters for a report, but only the busiest of the admitted ones do.
	maxRefusedKeys = 8192
	maxSampledKeys = 512
	// admissionsPerSample keeps most requests away from the lock of the counts.
	admissionsPerSample = 16
	// maxSampledRefill is the longest that a sampled bucket takes to fill. A slower one shows by itself who is busy.
	maxSampledRefill = 10 * time.Second
)

// Activity is what has lately happened to one key on one node.
type Activity struct {
	// Refused is how often the key was refused in the last hour or, under a shadow quota, would have been.
	Refused uint64
	// Admitted estimates its admissions in the last 6 s. It is zero for slots, and for a bucket that refills slowly.
	Admitted uint64
}

type activityCounts struct{ refusals, admissions recentCounts }

func (l *Limiter) stepsOf(step time.Duration) int64 { return int64(time.Since(l.clock.start) / step) }

func (l *Limiter) countActivity(charges []quota.Charge, outcome quota.Outcome) {
	for i := range charges {
		switch c := &charges[i]; {
		case outcome == quota.Unavailable:
		case c.Terms == quota.Attempt && (c.Quota.Shadow || !c.Refused || outcome == quota.Busy):
			// An attempt that is not refused outright is followed by another admission of the same request.
		case c.Refused:
			l.activity.refusals.add(quotaKey{c.Quota.ID, c.Key}, l.stepsOf(refusalStep))
		case outcome == quota.Admitted && rand.Uint32()%admissionsPerSample == 0 && refillsQuickly(c.Quota):
			l.activity.admissions.add(quotaKey{c.Quota.ID, c.Key}, l.stepsOf(admissionStep))
		}
	}
}

func refillsQuickly(d *quota.Definition) bool {
	return d.Measure == quota.Requests && d.Period == quota.Rolling &&
		float64(d.Primary.Burst)*float64(d.Interval) <= d.Primary.Rate*float64(maxSampledRefill)
}

// Activity returns the keys of a quota that have had any on this node.
func (l *Limiter) Activity(quotaID uint64) map[quota.Key]Activity {
	all := map[quota.Key]Activity{}
	for key, samples := range l.activity.admissions.of(quotaID, l.stepsOf(admissionStep)) {
		all[key] = Activity{Admitted: samples * admissionsPerSample}
	}
	for key, refused := range l.activity.refusals.of(quotaID, l.stepsOf(refusalStep)) {
		all[key] = Activity{Refused: refused, Admitted: all[key].Admitted}
	}
	return all
}
