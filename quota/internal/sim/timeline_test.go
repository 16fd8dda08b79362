package sim

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// grantLife is the 100 ms of the manual's bounds. It is not the product's constant, which could be wrong.
const grantLife = 100 * ms

// exactly reports whether d is promised to admit no more than one ideal bucket.
func exactly(d *quota.Definition) bool {
	return d.Consistency != quota.Cluster || d.Period != quota.Rolling || allowanceOf(d).Rate*grantLife.Seconds() < 1
}

func limitOf(d *quota.Definition) limit {
	if d.Period != quota.Rolling {
		return limit{burst: float64(allowanceOf(d).Burst), calendar: true}
	}
	l := limit{burst: float64(allowanceOf(d).Burst), perSecond: allowanceOf(d).Rate}
	if !exactly(d) {
		l.slack = l.perSecond * grantLife.Seconds()
	}
	return l
}

func (r *request) span() span { return span{r.arrived, r.answered} }

// paid reports whether r was admitted, and counted by d. A shadow quota counts none that it would refuse.
func (r *request) paid(d *quota.Definition) bool { return r.admitted() && !r.charge(d).Refused }

func (r *request) verdict(d *quota.Definition) verdict {
	return verdict{r.span(), float64(max(1, r.charge(d).Cost))}
}

// timeline returns what the clients and the operator did to a bucket of d, which only those requests use.
func (w *world) timeline(d *quota.Definition, requests []*request) *timeline {
	versions := w.versions(d)
	t := &timeline{first: limitOf(versions[0].Definition)}
	for _, v := range versions[1:] {
		t.changes = append(t.changes, change{w.spreading(v), new(limitOf(v.Definition))})
	}
	for _, r := range w.resetsOf(d) {
		t.changes = append(t.changes, change{span: r.span})
	}
	if d.Period == quota.Day {
		t.changes = append(t.changes, change{span: span{midnight, midnight}})
	}
	for _, r := range requests {
		switch {
		case r.paid(d):
			w.addPayment(t, d, r)
		case r.gaveUp:
			w.addWithdrawal(t, d, r)
		}
	}
	return t
}

// refilled returns the most tokens that can have come back during s.
func (t *timeline) refilled(s span) float64 {
	perSecond := t.first.perSecond
	for _, c := range t.changes {
		if c.next != nil && c.from <= s.to {
			perSecond = max(perSecond, c.next.perSecond)
		}
	}
	return perSecond * s.seconds()
}

// forgives reports whether what was spent at the start of s may have been written off during s.
func (t *timeline) forgives(s span) bool {
	return slices.ContainsFunc(t.changes, func(c change) bool { return c.overlaps(s) && (c.next == nil || !c.next.calendar) })
}

// addPayment adds what an admitted request paid, and what it paid or got back when its response ended. The
// fullest bucket never held the tokens that were refunded, so a refund of any that had refilled exceeds it.
func (w *world) addPayment(t *timeline, d *quota.Definition, r *request) {
	cost := float64(r.charge(d).Cost)
	more := float64(r.finalCost(d)) - cost
	t.debits = append(t.debits, debit{span: r.span(), least: cost + min(0, more), most: cost})
	if more == 0 {
		return
	}
	settling := span{r.ended, w.deliveredBy(r.ended)}
	whole := span{r.arrived, settling.to}
	if w.everGrants(d) {
		// The tokens may have been debited for a grant before the request came.
		whole.from -= grantLife
	}
	switch {
	case more > 0:
		t.debits = append(t.debits, debit{span: settling, least: more, most: more, afterwards: true})
	case !t.forgives(whole):
		// Whole tokens are refunded, so a part of one that has refilled may count as all of it.
		t.refunds = append(t.refunds, refund{settling.to, max(0, -more-roundUp(t.refilled(whole)))})
	}
}

func roundUp(tokens float64) float64 { return float64(int64(tokens + 1 - tolerance)) }

// addWithdrawal adds what a request may have been charged before its client gave up.
func (w *world) addWithdrawal(t *timeline, d *quota.Definition, r *request) {
	s := span{r.arrived, w.deliveredBy(r.answered)}
	cost := float64(r.charge(d).Cost)
	t.debits = append(t.debits, debit{span: s, most: cost})
	if t.refilled(s) < 1 && !t.forgives(s) && !w.everShadow(d) {
		t.refunds = append(t.refunds, refund{s.to, cost})
	}
}

func (w *world) everShadow(d *quota.Definition) bool {
	return slices.ContainsFunc(w.versions(d), func(v version) bool { return v.Shadow })
}

// eachBucket visits the requests of each bucket of d: one for the cluster, or one for each node.
func (w *world) eachBucket(d *quota.Definition, visit func([]*request)) {
	if d.Consistency != quota.Node {
		visit(w.requests(d, anyRequest))
		return
	}
	for _, n := range w.nodes {
		visit(w.requests(d, func(r *request) bool { return r.node == n }))
	}
}

// checkBound checks that d admitted no more than the fullest ideal bucket, plus the slack that it is allowed.
func (w *world) checkBound(d *quota.Definition) {
	w.eachBucket(d, func(requests []*request) {
		var admissions []verdict
		for _, r := range requests {
			if r.paid(d) {
				admissions = append(admissions, r.verdict(d))
			}
		}
		worst := w.timeline(d, requests).worstExcess(admissions)
		w.checkExcess(d, worst)
		if worst.slack == 0 {
			w.figures.note("exact quotas: tokens over an ideal bucket", worst.tokens)
		} else {
			w.figures.note("cluster: over an ideal bucket (ms of refill)", 1000*worst.tokens/worst.perSecond)
		}
	})
}

func (w *world) checkExcess(d *quota.Definition, e excess) {
	if !e.allowed() {
		w.failf("quota %d admitted %.2f too many in a window that ends at %v, where %.2f are allowed", d.ID, e.tokens, e.to, e.slack)
	}
}

// checkWindows checks that no window of time holds, from arrival to answer, more of admitted than the burst,
// the window's refill and slack. It returns the most slack used.
func (w *world) checkWindows(d *quota.Definition, allowance quota.Allowance, admitted []*request, slack float64) float64 {
	t := timeline{first: limit{burst: float64(allowance.Burst), perSecond: allowance.Rate, slack: slack}}
	var admissions []verdict
	for _, r := range admitted {
		t.debits = append(t.debits, debit{span: r.span(), least: float64(r.charge(d).Cost)})
		admissions = append(admissions, r.verdict(d))
	}
	worst := t.worstExcess(admissions)
	w.checkExcess(d, worst)
	return worst.tokens
}

// leeway is how late a node may learn of d's balance: not at all, unless some version of d is not exact.
func (w *world) leeway(d *quota.Definition) time.Duration {
	if slices.ContainsFunc(w.versions(d), func(v version) bool { return !exactly(v.Definition) }) {
		return grantLife
	}
	return 0
}

// checkRefusals checks that the emptiest ideal bucket could have made each refusal of d, and started each
// block. A quota that is not exact may also repeat a refusal that was right within the last 100 ms.
func (w *world) checkRefusals(d *quota.Definition) {
	lookBack := w.leeway(d)
	w.eachBucket(d, func(requests []*request) {
		blocks := w.blocks(d, requests)
		var refusals []verdict
		for _, r := range requests {
			c := r.charge(d)
			v := r.verdict(d)
			switch {
			case c.BlockStarted:
				refusals = append(refusals, v)
			case c.Refused && !r.gaveUp && !slices.ContainsFunc(blocks, func(b block) bool { return b.possible.overlaps(v.span) }):
				v.from = max(0, v.from-lookBack)
				refusals = append(refusals, v)
			}
		}
		for i, level := range w.timeline(d, requests).lowestLevels(refusals) {
			if v := refusals[i]; level >= v.need+tolerance {
				w.failf("quota %d refused a cost of %v at %v while an ideal bucket held %.2f", d.ID, v.need, v.to, level)
				return
			}
		}
	})
}

// block is when a key may be blocked, and when it must be on every node.
type block struct {
	start             *request
	possible, certain span
}

func (w *world) blocks(d *quota.Definition, requests []*request) (all []block) {
	spread := w.leeway(d)
	for _, r := range requests {
		b := block{start: r, possible: span{r.arrived, r.answered + d.BlockInterval}}
		switch c := r.charge(d); {
		case c.BlockStarted:
			b.certain = span{r.answered + spread, r.arrived + d.BlockInterval}
		case c.Refused && d.BlockInterval > 0 && r.firstTerm != r.term:
			// The verdict that told of a new block may have been lost with the old leader's session.
		default:
			continue
		}
		for _, reset := range w.resetsOf(d) {
			if reset.from > r.answered {
				b.possible.to = min(b.possible.to, reset.to)
			}
			if reset.to >= r.arrived {
				b.certain.to = min(b.certain.to, reset.from)
			}
		}
		all = append(all, b)
	}
	return all
}

// everGrants reports whether nodes may admit requests under some version of d without asking the leader.
func (w *world) everGrants(d *quota.Definition) bool {
	return slices.ContainsFunc(w.versions(d), func(v version) bool {
		return v.Consistency == quota.Cluster && (!exactly(v.Definition) || v.Period != quota.Rolling || v.Stack || v.Measure != quota.Requests)
	})
}

// checkBlocks checks that each block holds everywhere until it ends or is reset, unless a request is excused,
// and that none starts during another.
func (w *world) checkBlocks(d *quota.Definition, excused func(start, r *request) bool) {
	const figure = "time for a block to hold everywhere (ms)"
	w.eachBucket(d, func(requests []*request) {
		for _, b := range w.blocks(d, requests) {
			w.figures.noteFor(d, figure, 0)
			for _, r := range requests {
				if r.answered >= b.certain.to || (!r.paid(d) && !r.charge(d).BlockStarted) || excused(b.start, r) {
					continue
				}
				w.figures.noteFor(d, figure, inMs(r.arrived-b.start.answered))
				if r.arrived > b.certain.from {
					w.failf("a block of quota %d from %v did not hold on %s at %v", d.ID, b.start.answered, r.node.name, r.arrived)
					return
				}
			}
		}
	})
}

func noExcuse(_, _ *request) bool { return false }

// checkBlocksEnd checks that a request is blocked only during a block that somebody was told of.
func (w *world) checkBlocksEnd(d *quota.Definition) {
	blocks := w.blocks(d, w.requests(d, anyRequest))
	w.checkNone(d, "a block lasted too long", func(r *request) bool {
		return r.decision.Outcome == quota.Blocked && &r.charges[r.decision.By] == r.charge(d) &&
			!slices.ContainsFunc(blocks, func(b block) bool { return b.possible.overlaps(r.span()) })
	})
}

// checkDecisions checks that a request is refused if and only if a quota that is no shadow refuses it.
func (w *world) checkDecisions(d *quota.Definition) {
	versions := w.versions(d)
	w.checkNone(d, "a decision does not follow from its quotas", func(r *request) bool {
		c := r.charge(d)
		switch {
		case r.gaveUp || slices.ContainsFunc(versions[1:], func(v version) bool { return w.spreading(v).overlaps(r.span()) }):
			return false
		case r.admitted():
			return c.Refused && !c.Quota.Shadow
		default:
			return &r.charges[r.decision.By] == c && (!c.Refused || c.Quota.Shadow)
		}
	})
}

// checkAgainstIdeal makes every check of d that holds in a healthy cluster.
func (w *world) checkAgainstIdeal(d *quota.Definition) {
	w.checkBound(d)
	// Tokens in a grant whose recall is lost can cause a refusal.
	if w.lossless() || !w.everGrants(d) {
		w.checkRefusals(d)
	}
	w.checkBlocks(d, noExcuse)
	w.checkBlocksEnd(d)
	w.checkDecisions(d)
}
