package bucket

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func shapeOf(d quota.Definition, rate float64, burst int64) *Shape {
	d.Primary = quota.Allowance{Rate: rate, Burst: burst}
	return NewRule(&d).Shape(quota.Key{})
}

func at(t *testing.T, text string) Time {
	t.Helper()
	parsed, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t.Fatal(err)
	}
	return Time(parsed.UnixNano())
}

func TestPeriodsEndAtLocalMidnight(t *testing.T) {
	for name, test := range map[string]struct {
		period          quota.Period
		zone            string
		now, start, end string
	}{
		"a day":                 {quota.Day, "UTC", "2027-01-31T23:59:59Z", "2027-01-31T00:00:00Z", "2027-02-01T00:00:00Z"},
		"its first instant":     {quota.Day, "Asia/Kolkata", "2027-02-01T00:00:00+05:30", "2027-02-01T00:00:00+05:30", "2027-02-02T00:00:00+05:30"},
		"23 hours":              {quota.Day, "Europe/Paris", "2027-03-28T12:00:00+02:00", "2027-03-28T00:00:00+01:00", "2027-03-29T00:00:00+02:00"},
		"25 hours":              {quota.Day, "America/New_York", "2027-11-07T23:30:00-05:00", "2027-11-07T00:00:00-04:00", "2027-11-08T00:00:00-05:00"},
		"no midnight":           {quota.Day, "America/Sao_Paulo", "2018-11-03T23:30:00-03:00", "2018-11-03T00:00:00-03:00", "2018-11-04T01:00:00-02:00"},
		"two midnights":         {quota.Day, "America/Havana", "2023-11-05T00:30:00-05:00", "2023-11-05T00:00:00-04:00", "2023-11-06T00:00:00-05:00"},
		"before a skipped day":  {quota.Day, "Pacific/Apia", "2011-12-29T12:00:00-10:00", "2011-12-29T00:00:00-10:00", "2011-12-31T00:00:00+14:00"},
		"a Sunday":              {quota.Week, "UTC", "2027-01-03T10:00:00Z", "2026-12-28T00:00:00Z", "2027-01-04T00:00:00Z"},
		"a Monday":              {quota.Week, "Europe/Paris", "2027-03-22T00:00:00+01:00", "2027-03-22T00:00:00+01:00", "2027-03-29T00:00:00+02:00"},
		"the 31st of January":   {quota.Month, "UTC", "2027-01-31T12:00:00Z", "2027-01-01T00:00:00Z", "2027-02-01T00:00:00Z"},
		"a leap February":       {quota.Month, "UTC", "2028-02-29T12:00:00Z", "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"},
		"next year in Auckland": {quota.Month, "Pacific/Auckland", "2026-12-31T12:00:00Z", "2027-01-01T00:00:00+13:00", "2027-02-01T00:00:00+13:00"},
	} {
		t.Run(name, func(t *testing.T) {
			zone, err := time.LoadLocation(test.zone)
			if err != nil {
				t.Fatal(err)
			}
			shape := shapeOf(quota.Definition{Period: test.period, TimeZone: zone}, 10, 10)
			now := at(t, test.now)
			start := at(t, test.start)
			end := at(t, test.end)
			empty := State{Spent: 10, At: start}
			if got := shape.Wait(shape.Advance(empty, now), 1, now); got != end.Sub(now) {
				t.Errorf("the wait is %v, want %v", got, end.Sub(now))
			}
			if shape.Advance(empty, end-1).Idle() || !shape.Advance(empty, end).Idle() {
				t.Error("the bucket does not fill exactly at the end")
			}
			if !shape.Advance(State{Spent: 10, At: start - 1}, now).Idle() {
				t.Error("spending from before the start counts")
			}
		})
	}
}

func TestAClockThatStepsBackMintsNothing(t *testing.T) {
	midnight := at(t, "2027-01-01T00:00:00Z")
	before := midnight.Add(-time.Minute)
	after := midnight.Add(time.Minute)

	daily := shapeOf(quota.Definition{Period: quota.Day}, 10, 10)
	if state := daily.Advance(daily.Advance(State{Spent: 10, At: after}, before), after); daily.Remaining(state) != 0 {
		t.Errorf("a day began twice: %+v", state)
	}
	rolling := shapeOf(quota.Definition{Interval: time.Second}, 1, 10)
	state := rolling.Advance(State{Spent: 10, At: after, BlockedUntil: after.Add(time.Second)}, before)
	if rolling.Remaining(state) != 0 || state.BlockedFor(before) != time.Second {
		t.Errorf("%+v", state)
	}
}

func TestWaitsAreTrueAtEveryScale(t *testing.T) {
	const now = Time(1_800_000_000 * time.Second)
	for _, rate := range []float64{1.0 / (366 * 86400), 0.3, 3, 7e3, 1e12} {
		for _, burst := range []int64{1, 3, 50} {
			shape := shapeOf(quota.Definition{Interval: time.Second}, rate, burst)
			empty := State{Spent: float64(burst), At: now}
			wait := shape.Wait(empty, burst, now)
			if shape.Remaining(shape.Advance(empty, now.Add(wait))) != burst || shape.Remaining(shape.Advance(empty, now.Add(wait*9/10))) == burst {
				t.Errorf("%v a second, burst %d: the wait is %v", rate, burst, wait)
			}
		}
	}
	shape := shapeOf(quota.Definition{Interval: 24 * time.Hour}, 1, 1)
	if debt := (State{Spent: 1e30, At: now}); shape.Remaining(debt) >= 0 || now.Add(shape.Wait(debt, 1, now)) < now {
		t.Error("a huge debt overflows")
	}
}

func TestAWholeWaitIsNotRoundedUp(t *testing.T) {
	for rate := time.Duration(1); rate <= 1000; rate++ {
		shape := shapeOf(quota.Definition{Interval: day}, float64(rate), 20)
		if got := shape.Reset(State{Spent: 1}, 0); day%rate == 0 && got != day/rate {
			t.Errorf("%d a day: a token takes %v", rate, got)
		}
	}
}

func TestARewriteMakesNoDebtAndForgivesNone(t *testing.T) {
	hourly := func(n int64) *Shape { return shapeOf(quota.Definition{Interval: time.Hour}, float64(n), n) }
	for _, test := range []struct{ spent, from, to, left int64 }{{10, 10, 100, 90}, {10, 10, 5, 0}, {13, 10, 10, -3}, {13, 10, 5, -3}, {13, 10, 20, 7}} {
		next := hourly(test.to)
		if got := next.Remaining(hourly(test.from).Carry(State{Spent: float64(test.spent), At: 1}, next, 1)); got != test.left {
			t.Errorf("%+v: %d left", test, got)
		}
	}
}

func TestARewriteKeepsTheWholeCountOfAPeriod(t *testing.T) {
	monthly := func(n int64) *Shape { return shapeOf(quota.Definition{Period: quota.Month}, float64(n), n) }
	hourly := func(n int64) *Shape { return shapeOf(quota.Definition{Interval: time.Hour}, float64(n), n) }
	now := at(t, "2027-01-15T12:00:00Z")
	for name, test := range map[string]struct {
		shapes []*Shape
		left   int64
	}{
		"lowered":                    {[]*Shape{monthly(100), monthly(10)}, -70},
		"lowered and raised":         {[]*Shape{monthly(100), monthly(10), monthly(100)}, 20},
		"given a period, and raised": {[]*Shape{hourly(100), monthly(10), monthly(100)}, 20},
		"lowered, and made rolling":  {[]*Shape{monthly(100), monthly(10), hourly(10)}, 0},
	} {
		state := State{Spent: 80, At: now}
		shape := test.shapes[0]
		for _, next := range test.shapes[1:] {
			state = shape.Carry(state, next, now)
			shape = next
		}
		if got := shape.Remaining(state); got != test.left {
			t.Errorf("%s: %d left, want %d", name, got, test.left)
		}
	}
}
