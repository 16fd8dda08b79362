package wallclock

import (
	"slices"
	"time"
)

const (
	// Tolerance is how far apart two clocks may be and still agree.
	Tolerance = 5 * time.Second
	// StepDelay is how long a step of the host's clock must last before the node believes it.
	StepDelay = time.Minute
	// minStep is the least change that counts as a step.
	minStep = time.Second
)

// Reading is what one member says of the time. Its durations are offsets from the Base of the node
// that holds it.
type Reading struct {
	// Host is the member's own clock, without the steps that have not lasted StepDelay yet.
	Host time.Duration
	// Agreed is the time that the member goes by.
	Agreed time.Duration
	// Confirmed says that Agreed has come from a majority.
	Confirmed bool
}

// Keeper decides which time one node goes by: that of a majority of the voters' clocks. It reads no
// clock itself, and is not safe for concurrent use.
type Keeper struct {
	own Reading
	// step is the offset to which the host's clock has stepped, and stepAt when. stepAt is zero if the
	// clock is at own.Host.
	step   time.Duration
	stepAt time.Time
}

// NewKeeper returns a Keeper that believes the host's clock, which is offset ahead of Base.
func NewKeeper(offset time.Duration) *Keeper {
	return &Keeper{own: Reading{Host: offset, Agreed: offset}}
}

// Reading returns this node's own reading.
func (k *Keeper) Reading() Reading { return k.own }

// Observe notes that the host's clock was offset ahead of Base at the time base.
func (k *Keeper) Observe(offset time.Duration, base time.Time) {
	switch {
	case (offset - k.own.Host).Abs() < minStep:
		k.stepAt = time.Time{}
	case k.stepAt.IsZero() || (offset-k.step).Abs() >= minStep:
		k.step = offset
		k.stepAt = base
	case base.Sub(k.stepAt) >= StepDelay:
		k.own.Host = offset
	}
}

// FollowHost goes by the host's clock, for a node that may not ask the others.
func (k *Keeper) FollowHost() { k.own.Agreed = k.own.Host }

// FollowMajority goes by the time on which a majority of all the voters agree, given the readings of
// those that have answered. If there is no such time it changes nothing, and reports false.
func (k *Keeper) FollowMajority(readings []Reading, voters int) bool {
	majority, found := majorityTime(readings, voters)
	if !found {
		return false
	}
	k.own.Confirmed = true
	// Between the two bounds nothing changes, so that a clock near one does not make Now step to and fro.
	switch {
	case (k.own.Host - majority).Abs() <= Tolerance/2:
		k.own.Agreed = k.own.Host
	case (k.own.Agreed - majority).Abs() > Tolerance:
		k.own.Agreed = majority
	}
	return true
}

func majorityTime(readings []Reading, voters int) (offset time.Duration, found bool) {
	var hosts []time.Duration
	for _, r := range readings {
		hosts = append(hosts, r.Host)
	}
	slices.Sort(hosts)
	needed := voters/2 + 1
	for ; len(hosts) >= needed; hosts = hosts[1:] {
		if hosts[needed-1] <= hosts[0]+Tolerance {
			return hosts[needed/2], true
		}
	}
	return 0, false
}

// FollowBest is for readings that make no majority. A node that has had a majority keeps its time. Any
// other takes that of a voter that has had one, or else the earliest, which ends nothing too soon.
func (k *Keeper) FollowBest(readings []Reading) {
	if k.own.Confirmed {
		return
	}
	best := k.own.Host
	for _, r := range readings {
		if r.Confirmed {
			k.own.Confirmed = true
			best = r.Agreed
			break
		}
		best = min(best, r.Agreed)
	}
	if (k.own.Agreed - best).Abs() > Tolerance {
		k.own.Agreed = best
	}
}
