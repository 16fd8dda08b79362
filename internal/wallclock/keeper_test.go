package wallclock

import (
	"testing"
	"time"
)

const month = 30 * 24 * time.Hour

func TestAStepIsBelievedOnlyOnceItHasLasted(t *testing.T) {
	for _, step := range []time.Duration{month, -month} {
		k := NewKeeper(0)
		base := time.Unix(1_800_000_000, 0)
		hold := func(offset, span time.Duration) time.Duration {
			for range span / time.Second {
				base = base.Add(time.Second)
				k.Observe(offset, base)
				k.FollowMajority([]Reading{k.Reading()}, 1)
			}
			return k.Reading().Agreed
		}
		for _, offset := range []time.Duration{step, 0, step, 2 * step} {
			if got := hold(offset, StepDelay-time.Second); got != 0 {
				t.Fatalf("a brief step to %v moved the time by %v", offset, got)
			}
		}
		if got := hold(step, StepDelay+time.Second); got != step {
			t.Errorf("a lasting step of %v moved the time by %v", step, got)
		}
	}
}

func TestWhichTimeANodeGoesBy(t *testing.T) {
	fresh := func(offset time.Duration) Reading { return Reading{Host: offset, Agreed: offset} }
	for name, c := range map[string]struct {
		own    Reading
		others []Reading
		want   time.Duration
	}{
		"its own, among clocks that agree":     {fresh(time.Second), []Reading{fresh(0), fresh(0)}, time.Second},
		"its own, against one that is ahead":   {fresh(0), []Reading{fresh(month), fresh(0)}, 0},
		"its own, against one that is behind":  {fresh(0), []Reading{fresh(-month), fresh(0)}, 0},
		"the majority's, if it is ahead":       {fresh(month), []Reading{fresh(0), fresh(0)}, 0},
		"the majority's, if it is behind":      {fresh(-month), []Reading{fresh(0), fresh(0)}, 0},
		"the last agreed, when it is cut off":  {Reading{Host: month, Confirmed: true}, nil, 0},
		"the last agreed, in a tie":            {Reading{Confirmed: true}, []Reading{fresh(-month)}, 0},
		"a running voter's, after a restart":   {fresh(-month), []Reading{{Confirmed: true}}, 0},
		"the earliest, after a restart of all": {fresh(month), []Reading{fresh(0)}, 0},
	} {
		k := &Keeper{own: c.own}
		if readings := append(c.others, c.own); !k.FollowMajority(readings, 3) {
			k.FollowBest(readings)
		}
		if got := k.Reading().Agreed; got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
