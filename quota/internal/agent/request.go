package agent

import (
	"cmp"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

const (
	// patience and strictPatience leave room for a tick within the 1 s and 3 s that are promised.
	patience       = 900 * time.Millisecond
	strictPatience = 2900 * time.Millisecond
)

// Request is a request that may have to wait. It can be used again once it is done.
type Request struct {
	// Charges belongs to the Agent from Begin until Done.
	Charges  []quota.Charge
	Decision quota.Decision
	// Done is called once, perhaps within Begin. It must not block or call the Agent.
	Done func()

	cells []*cell
	// holds says which charges have their slot, or their tokens reserved.
	holds []bool
	progress
}

// progress is a Request's place in the agent. It waits for one thing at a time: an ask, a slot or a parked bucket.
type progress struct {
	open    bool
	serial  uint64
	place   int
	arrived bucket.Time
	// waitingSince is when the request began to wait for the ledger, or zero if it does not.
	waitingSince bucket.Time
	strict       bool

	ask      *ask
	parkedOn *ownBucket
	// slotFor is the index of the charge whose slot is awaited at waitingOn.
	waitingOn *cell
	slotFor   int
	ticket    uint64
	ticketAt  bucket.Time
	// queuedUntil is set once the request knows that it has to queue.
	queuedUntil bucket.Time
}

// Begin starts on a request that TryAdmit has left undecided.
func (a *Agent) Begin(r *Request, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	n := len(r.Charges)
	r.cells = append(r.cells[:0], make([]*cell, n)...)
	r.holds = append(r.holds[:0], make([]bool, n)...)
	r.progress = progress{open: true, serial: a.nextSerial(), place: len(a.requests), arrived: a.now}
	a.requests = append(a.requests, r)
	a.begunAt = a.now
	if a.closed {
		a.giveUp(r)
		return
	}
	a.advance(r)
}

// Cancel ends a request whose caller has stopped waiting, unless it is done already.
func (a *Agent) Cancel(r *Request, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	if r.open {
		a.giveUp(r)
	}
}

func (a *Agent) run() {
	for i := 0; i < len(a.runnable); i++ {
		if r := a.runnable[i]; r != nil {
			a.runnable[i] = nil
			a.advance(r)
		}
	}
	a.runnable = a.runnable[:0]
}

// advance takes a request as far as it can go. Slots come before tokens, so
// that one refused a slot has spent nothing, but a known refusal comes first.
func (a *Agent) advance(r *Request) {
	onShare := a.onShare && !a.needsLedger(r)
	a.findCells(r, onShare)
	ruling := a.judge(r.Charges, r.cells, onShare, a.now)
	if ruling.finding == refused {
		a.finish(r, ruling.decision)
		return
	}
	if !a.acquireSlots(r) {
		return
	}
	switch ruling.finding {
	case contested:
		r.parkedOn = r.cells[ruling.contested].own
		r.parkedOn.parked = append(r.parkedOn.parked, r)
		a.await(r, true)
	case unknown:
		a.askLedger(r)
	default:
		takeTokens(r.Charges, r.cells, onShare, a.now)
		a.finish(r, quota.Decision{})
	}
}

func isStrict(d *quota.Definition) bool { return d.Consistency == quota.Strict && !d.Shadow }

func (a *Agent) needsLedger(r *Request) bool {
	return slices.ContainsFunc(r.Charges, func(c quota.Charge) bool {
		return c.Quota.Measure != quota.Slots && isStrict(a.current(c.Quota))
	})
}

// findCells pins the request's cells, and makes those that it cannot do without.
func (a *Agent) findCells(r *Request, onShare bool) {
	for i := range r.Charges {
		charge := &r.Charges[i]
		d := a.current(charge.Quota)
		var c *cell
		switch {
		case d.Measure == quota.Slots:
			c = a.open(d, charge.Key)
		case d.Consistency == quota.Node || onShare:
			c = a.openBucket(d, charge.Key)
			if c.rule.Consistency == quota.Node {
				a.openOwn(c)
			} else {
				a.openShare(c)
			}
		default:
			c = a.find(refOf(charge))
		}
		a.unpin(r.cells[i])
		r.cells[i] = c
		if c != nil {
			c.pins++
		}
	}
}

func (a *Agent) unpin(c *cell) {
	if c != nil {
		c.pins--
	}
}

// await starts the request's clock for an answer, unless it is running already.
func (a *Agent) await(r *Request, strict bool) {
	// The longer wait that a strict quota allows is no sign that the ledger has just fallen silent.
	if r.waitingSince == 0 || (r.strict && !strict) {
		r.waitingSince = a.now
	}
	r.strict = strict
}

// withdraw ends whatever the request is waiting for.
func (a *Agent) withdraw(r *Request) {
	if r.ask != nil {
		a.voidAsk(r.ask)
		a.unreserve(r)
	}
	if own := r.parkedOn; own != nil {
		own.parked = slices.DeleteFunc(own.parked, func(each *Request) bool { return each == r })
		r.parkedOn = nil
	}
	a.leaveLine(r)
}

func (a *Agent) giveUp(r *Request) {
	by := max(0, slices.IndexFunc(r.Charges, func(c quota.Charge) bool { return isStrict(c.Quota) }))
	if r.waitingOn != nil {
		by = r.slotFor
	}
	if at := slices.Index(a.runnable, r); at >= 0 {
		a.runnable[at] = nil
	}
	a.finish(r, quota.Decision{Outcome: quota.Unavailable, By: by, RetryAfter: time.Second})
}

func (a *Agent) finish(r *Request, decision quota.Decision) {
	a.withdraw(r)
	if decision.Outcome != quota.Admitted {
		a.releaseHeld(r)
	}
	for i, c := range r.cells {
		a.unpin(c)
		r.cells[i] = nil
	}
	last := len(a.requests) - 1
	a.requests[r.place] = a.requests[last]
	a.requests[r.place].place = r.place
	a.requests[last] = nil
	a.requests = a.requests[:last]
	r.open = false
	r.Decision = decision
	r.Done()
}

// inOrder returns the waiting requests that match, the earliest first.
func (a *Agent) inOrder(match func(*Request) bool) (found []*Request) {
	for _, r := range a.requests {
		if match(r) {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(x, y *Request) int { return cmp.Compare(x.serial, y.serial) })
	return found
}

func (a *Agent) overdue(r *Request, limit time.Duration) bool {
	return r.waitingSince != 0 && a.now.Sub(r.waitingSince) >= limit
}

func (a *Agent) queuedTooLong(r *Request) bool { return r.queuedUntil != 0 && a.now >= r.queuedUntil }

func (a *Agent) expireRequests() {
	for _, r := range a.inOrder(func(r *Request) bool { return a.queuedTooLong(r) || a.overdue(r, strictPatience) }) {
		if a.queuedTooLong(r) {
			a.finishBusy(r, r.slotFor)
		} else if r.open && r.strict && a.overdue(r, strictPatience) {
			a.giveUp(r)
		}
	}
	a.run()
	if a.onShare {
		return
	}
	for _, r := range a.inOrder(func(r *Request) bool { return !r.strict && a.overdue(r, patience) }) {
		switch {
		case r.ask == nil && r.waitingOn == nil:
			// It has just got the slot of one that was turned away.
		case r.ask == nil && a.welcomed && a.now.Sub(a.welcomedAt) < patience:
			// A new leader is slow with slots while it collects them, which is no reason to put every bucket on a share.
			a.seatOnShare(r)
		default:
			a.enterShare()
			return
		}
	}
}
