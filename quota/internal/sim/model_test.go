package sim

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// This file is the ideal bucket that the cluster is compared with. It shares no code with the real ones.
//
// A client knows of each event only that it took effect at some instant of a span, such as between a
// request's arrival and its answer. So the model has two buckets. In the fullest, every instant is chosen to
// leave the most tokens, and in the emptiest the fewest. The cluster must admit nothing that the fullest
// could not, and refuse nothing that the emptiest would admit.

// tolerance absorbs rounding errors, in tokens.
const tolerance = 1e-3

type span struct{ from, to time.Duration }

func (s span) overlaps(other span) bool { return s.from <= other.to && other.from <= s.to }

func (s span) seconds() float64 { return (s.to - s.from).Seconds() }

// limit is one version of a quota.
type limit struct {
	burst float64
	// perSecond is zero for a calendar period, whose end is a change.
	perSecond float64
	calendar  bool
	// slack is the tokens by which the cluster may exceed the limit.
	slack float64
}

// debit is tokens that were taken.
type debit struct {
	span
	// least is what stays taken for certain, after any refund. most is what may have been taken at first.
	least, most float64
	// afterwards marks an amount that needed no admission, and so may put the bucket in debt.
	afterwards bool
}

// refund is tokens that are back for certain at a time.
type refund struct {
	at     time.Duration
	tokens float64
}

// change is a rewrite or, if next is nil, a reset or the end of a period.
type change struct {
	span
	next *limit
}

// carry returns what stays spent of a bucket under old.
func (c *change) carry(spent float64, old limit) float64 {
	switch {
	case c.next == nil:
		return 0
	case c.next.calendar:
		return spent
	default:
		debt := max(0, spent-old.burst)
		return min(spent, c.next.burst+debt)
	}
}

// verdict is an admission or a refusal of a request that needed so many tokens.
type verdict struct {
	span
	need float64
}

// timeline is all that happened to one bucket. Its rewrites are in order, and do not overlap.
type timeline struct {
	first   limit
	debits  []debit
	refunds []refund
	changes []change
}

func (t *timeline) changesDuring(s span) bool {
	return slices.ContainsFunc(t.changes, func(c change) bool { return c.overlaps(s) })
}

// bucketState is a bucket as of a time.
type bucketState struct {
	limit
	spent float64
	at    time.Duration
}

func (b *bucketState) advance(to time.Duration) {
	b.spent = max(0, b.spent-b.perSecond*(to-b.at).Seconds())
	b.at = to
}

// step is a debit or a change, placed where it leaves the bucket fullest.
type step struct {
	at     time.Duration
	debit  *debit
	change *change
}

func (b *bucketState) apply(s step) {
	b.advance(s.at)
	if s.debit != nil {
		b.spent += s.debit.least
		return
	}
	b.spent = s.change.carry(b.spent, b.limit)
	if next := s.change.next; next != nil {
		// The rewrite may have come at the start of its span, with the old limit's slack in use.
		b.spent = max(0, b.spent-next.perSecond*s.change.seconds()-b.slack)
		b.limit = *next
	}
}

func (t *timeline) fullestSteps() []step {
	steps := make([]step, 0, len(t.debits)+len(t.changes))
	for i := range t.debits {
		steps = append(steps, step{at: t.debits[i].from, debit: &t.debits[i]})
	}
	for i := range t.changes {
		steps = append(steps, step{at: t.changes[i].to, change: &t.changes[i]})
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(a.at, b.at) })
	return steps
}

// precedes reports whether s is over before v begins.
func (s step) precedes(v verdict) bool {
	if s.debit != nil {
		return s.debit.to < v.from
	}
	return s.at < v.from
}

// overdraft returns by how many tokens the fullest bucket falls short of admitting v. It starts from b, and
// steps are those that b lacks.
func overdraft(b bucketState, steps []step, v verdict) (float64, limit) {
	// Of all the requests that were answered by the end of v, the last to be decided left no debt.
	together := b
	// And v found what it needed, after all that came before it.
	alone := b
	for i := 0; i < len(steps) && steps[i].at <= v.to; i++ {
		switch s := steps[i]; {
		case s.precedes(v):
			together.apply(s)
			alone.apply(s)
		case s.debit != nil && !s.debit.afterwards && s.debit.to <= v.to:
			together.apply(s)
		}
	}
	together.advance(v.to)
	alone.advance(v.to)
	return max(together.spent, alone.spent+v.need) - alone.burst, alone.limit
}

// excess is how far an admission went beyond the fullest bucket.
type excess struct {
	verdict
	limit
	tokens float64
}

func (e excess) allowed() bool { return e.tokens <= e.slack+tolerance }

// worstExcess returns the first admission that exceeds its limit's slack or, if none does, the one that uses
// the largest part of it. An admission during a change counts against later ones, but is not judged itself.
func (t *timeline) worstExcess(admissions []verdict) (worst excess) {
	slices.SortStableFunc(admissions, func(a, b verdict) int { return cmp.Compare(a.from, b.from) })
	worst.limit = t.first
	b := bucketState{limit: t.first}
	steps := t.fullestSteps()
	for _, v := range admissions {
		for ; len(steps) > 0 && steps[0].precedes(v); steps = steps[1:] {
			b.apply(steps[0])
		}
		if t.changesDuring(v.span) {
			continue
		}
		e := excess{verdict: v}
		e.tokens, e.limit = overdraft(b, steps, v)
		if !e.allowed() {
			return e
		}
		if e.tokens/(e.slack+tolerance) > worst.tokens/(worst.slack+tolerance) {
			worst = e
		}
	}
	return worst
}

// emptiest is the bucket with the fewest tokens that the events so far allow.
type emptiest struct {
	bucketState
	// pending is the debits that have begun and not ended. They count in full, and do not refill yet.
	pending float64
	// after holds, for each change under way, the most that can be spent once it has taken effect.
	after map[*change]float64
}

func (b *emptiest) level() float64 { return b.burst - b.spent - b.pending }

func (b *emptiest) endDebit(d *debit) {
	b.pending -= d.most
	b.spent += d.most
	for c := range b.after {
		b.after[c] += d.most
	}
}

func (b *emptiest) beginChange(c *change) {
	b.after[c] = c.carry(b.spent, b.limit)
	if c.next != nil {
		b.burst = min(b.burst, c.next.burst)
		b.perSecond = min(b.perSecond, c.next.perSecond)
	}
}

func (b *emptiest) endChange(c *change) {
	b.spent = min(b.spent, b.after[c])
	delete(b.after, c)
	if c.next != nil {
		b.limit = *c.next
	}
}

// lowestLevels returns the fewest tokens that the bucket can have held during each verdict.
func (t *timeline) lowestLevels(verdicts []verdict) []float64 {
	type moment struct {
		at time.Duration
		// rank puts, at one time, all that can lower the level before all that can raise it.
		rank int
		run  func()
	}
	var moments []moment
	add := func(s span, begin, end func()) {
		moments = append(moments, moment{s.from, 0, begin}, moment{s.to, 1, end})
	}
	b := emptiest{bucketState: bucketState{limit: t.first}, after: map[*change]float64{}}
	lowest := make([]float64, len(verdicts))
	var open []int
	for i := range t.debits {
		d := &t.debits[i]
		add(d.span, func() { b.pending += d.most }, func() { b.endDebit(d) })
	}
	for _, r := range t.refunds {
		moments = append(moments, moment{r.at, 1, func() { b.spent = max(0, b.spent-r.tokens) }})
	}
	for i := range t.changes {
		c := &t.changes[i]
		add(c.span, func() { b.beginChange(c) }, func() { b.endChange(c) })
	}
	for i, v := range verdicts {
		lowest[i] = math.Inf(1)
		add(v.span, func() { open = append(open, i) }, func() { open = slices.DeleteFunc(open, func(each int) bool { return each == i }) })
	}
	slices.SortStableFunc(moments, func(x, y moment) int { return cmp.Or(cmp.Compare(x.at, y.at), x.rank-y.rank) })
	for _, m := range moments {
		b.advance(m.at)
		m.run()
		for _, i := range open {
			lowest[i] = min(lowest[i], b.level())
		}
	}
	return lowest
}
