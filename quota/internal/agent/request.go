package agent

import (
	"cmp"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/waitq"
)

const (
	// answerTimeout is how long a request waits for the ledger before the node enters degraded mode. With
	// one more tick, that is within the 1 s that the manual promises.
	answerTimeout = 900 * time.Millisecond
	// strictAnswerTimeout is how long a request with a strict quota waits before it ends as Unavailable.
	// With one more tick, that is within the promised 3 s.
	strictAnswerTimeout = 2900 * time.Millisecond
)

// Request is a request that may have to wait. It can be used again once it is done.
type Request struct {
	// Charges belongs to the Agent from Begin until Done.
	Charges  []quota.Charge
	Decision quota.Decision
	// Done is called once, perhaps within Begin. It must not block or call the Agent.
	Done func()

	// keys[i] is the pinned state of Charges[i], or nil if the node has none.
	keys []*keyState
	// acquired[i] says that Charges[i] has its slot, or has reserved its tokens in a node bucket.
	acquired []bool
	progress
}

// progress is the state of a Request between Begin and Done. A request waits for one thing at a time, so
// at most one of ask, parkedOn, waitingOn and tokens.since is set.
type progress struct {
	// open is true from Begin until Done.
	open bool
	// serial orders requests by arrival.
	serial uint64
	// index is the position in Agent.requests.
	index   int
	arrived bucket.Time
	// waitingSince is when the request began to wait for the ledger, or zero if it is not waiting for an
	// answer.
	waitingSince bucket.Time
	// strict says that strictAnswerTimeout applies to the present wait, and not answerTimeout.
	strict bool

	// ask is the Ask whose Verdict the request waits for.
	ask *pendingAsk
	// probed says that a probe was sent for the request.
	probed bool
	// parkedOn is the bucket in which other requests have reserved the tokens that this one needs.
	parkedOn *nodeBucket
	// waitingOn is the key among whose slots.waiters the request stands.
	waitingOn *keyState
	// entry is the request's place among them.
	entry waitq.Entry[*Request]
	// slotFor is the index of the charge that needs that slot. It is valid only while waitingOn is set.
	slotFor int
	// ticket is the ID of the request's open Acquire, or zero.
	ticket uint64
	// ticketAt is when that Acquire was sent.
	ticketAt bucket.Time
	// queuedUntil is the end of the quota's queue timeout. It is zero until the request learns that no
	// slot is free.
	queuedUntil bucket.Time
	// hadTurn says that the request has been given a slot for which it queued.
	hadTurn bool
	tokens  tokenWait
}

// Begin starts on a request that TryAdmit has left undecided.
func (a *Agent) Begin(r *Request, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	n := len(r.Charges)
	r.keys = append(r.keys[:0], make([]*keyState, n)...)
	r.acquired = append(r.acquired[:0], make([]bool, n)...)
	r.progress = progress{open: true, serial: a.nextSerial(), index: len(a.requests), arrived: a.now}
	a.requests = append(a.requests, r)
	a.lastBeginAt = a.now
	if a.closed {
		a.finishUnavailable(r)
		return
	}
	a.advance(r)
}

// Cancel ends a request whose caller has stopped waiting, unless it is done already.
func (a *Agent) Cancel(r *Request, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	if r.open {
		a.finishUnavailable(r)
	}
}

func (a *Agent) advanceRunnable() {
	for i := 0; i < len(a.runnable); i++ {
		if r := a.runnable[i]; r != nil {
			a.runnable[i] = nil
			a.advance(r)
		}
	}
	a.runnable = a.runnable[:0]
}

// advance takes a request as far as it can go without waiting. It checks for a local refusal first, then
// acquires slots, and takes tokens last, so that a request that gets no slot has spent nothing.
func (a *Agent) advance(r *Request) {
	if r.tokens.paid {
		a.advancePaid(r)
		return
	}
	onShare := a.onShare && !a.needsLedger(r)
	if full, ok := a.pinKeys(r, onShare); !ok {
		a.finish(r, quota.Decision{Outcome: quota.Unavailable, By: full, RetryAfter: noRoomWait})
		return
	}
	if isLook(r.Charges) {
		a.advanceLook(r, onShare)
		return
	}
	result := a.checkLocal(r.Charges, r.keys, onShare, a.now)
	if result.status == statusRefused {
		if !a.sendProbe(r, &result) {
			a.finish(r, result.decision)
		}
		return
	}
	if !a.acquireSlots(r) {
		return
	}
	switch result.status {
	case statusContested:
		r.parkedOn = r.keys[result.contestedCharge].nodeBucket
		r.parkedOn.parked = append(r.parkedOn.parked, r)
		a.startAnswerTimer(r, true)
	case statusNeedsLedger:
		a.askLedger(r)
	default:
		takeTokens(r.Charges, r.keys, onShare, a.now)
		a.renewLowGrants(r.keys)
		r.tokens.by = result.queuedCharge
		r.tokens.sharedUntil = a.now.Add(result.shareWait)
		a.admitWhenDue(r)
	}
}

func isStrict(d *quota.Definition) bool { return d.Consistency == quota.Strict && !d.Shadow }

// needsLedger reports whether r is charged to a strict bucket, which a share cannot stand in for.
func (a *Agent) needsLedger(r *Request) bool {
	return slices.ContainsFunc(r.Charges, func(c quota.Charge) bool {
		return c.Quota.Measure != quota.Slots && isStrict(a.currentDefinition(c.Quota))
	})
}

// pinKeys fills in r.keys and pins them. It creates the state of a key that this node counts itself:
// slots, a node bucket or a share. If there is no room for one, it returns the index of that charge and
// false, unless the quota is a shadow.
func (a *Agent) pinKeys(r *Request, onShare bool) (full int, ok bool) {
	for i := range r.Charges {
		charge := &r.Charges[i]
		d := a.currentDefinition(charge.Quota)
		var ks *keyState
		switch {
		case d.Measure == quota.Slots:
			ks = a.openKey(d, charge.Key)
		case d.Consistency == quota.Node || onShare:
			ks = a.openKeyOrOverflow(d, charge.Key)
			if ks == nil && !d.Shadow {
				return i, false
			}
			if ks == nil {
				ks = a.openKey(d, bucket.Overflow())
			}
			if ks.rule.Consistency == quota.Node {
				a.openNodeBucket(ks)
			} else {
				a.openShare(ks)
			}
		default:
			ks = a.findKey(refOf(charge))
		}
		a.unpin(r.keys[i])
		r.keys[i] = ks
		if ks != nil {
			ks.pins++
		}
	}
	return 0, true
}

func (a *Agent) unpin(ks *keyState) {
	if ks != nil {
		ks.pins--
	}
}

// startAnswerTimer starts timing the request's wait for the ledger, unless the timer is running already.
func (a *Agent) startAnswerTimer(r *Request, strict bool) {
	// Time spent under the longer, strict timeout must not count against the shorter one, or the node
	// would enter degraded mode at once.
	if r.waitingSince == 0 || (r.strict && !strict) {
		r.waitingSince = a.now
	}
	r.strict = strict
}

// stopWaiting withdraws the request's ask, and takes it off any node bucket, line or queue.
func (a *Agent) stopWaiting(r *Request) {
	if r.ask != nil {
		a.withdrawAsk(r.ask)
		a.unreserve(r)
	}
	if local := r.parkedOn; local != nil {
		local.parked = slices.DeleteFunc(local.parked, func(each *Request) bool { return each == r })
		r.parkedOn = nil
	}
	a.leaveLines(r)
	a.removeWaiter(r)
}

func (a *Agent) finishUnavailable(r *Request) {
	by := max(0, slices.IndexFunc(r.Charges, func(c quota.Charge) bool { return isStrict(c.Quota) }))
	if r.waitingOn != nil {
		by = r.slotFor
	} else if r.tokens.paid {
		by = r.tokens.by
	}
	if at := slices.Index(a.runnable, r); at >= 0 {
		a.runnable[at] = nil
	}
	a.finish(r, quota.Decision{Outcome: quota.Unavailable, By: by, RetryAfter: time.Second})
}

// finish ends a request and calls Done. Unless the request is admitted, its slots are released and
// any tokens that it has paid are refunded.
func (a *Agent) finish(r *Request, decision quota.Decision) {
	a.stopWaiting(r)
	if decision.Outcome != quota.Admitted {
		a.releaseAcquiredSlots(r)
		if r.tokens.paid {
			a.refundPaid(r)
		}
	}
	for i, ks := range r.keys {
		a.unpin(ks)
		r.keys[i] = nil
	}
	last := len(a.requests) - 1
	a.requests[r.index] = a.requests[last]
	a.requests[r.index].index = r.index
	a.requests[last] = nil
	a.requests = a.requests[:last]
	r.open = false
	r.Decision = decision
	r.Done()
}

// matchingRequests returns the waiting requests that match, the earliest first.
func (a *Agent) matchingRequests(match func(*Request) bool) (found []*Request) {
	for _, r := range a.requests {
		if match(r) {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(x, y *Request) int { return cmp.Compare(x.serial, y.serial) })
	return found
}

func (a *Agent) overdue(r *Request, timeout time.Duration) bool {
	return r.waitingSince != 0 && a.now.Sub(r.waitingSince) >= timeout
}

func (a *Agent) queuedTooLong(r *Request) bool { return r.queuedUntil != 0 && a.now >= r.queuedUntil }

// expireRequests applies the timeouts. A request that has queued too long ends as Busy, and an unanswered
// strict one as Unavailable. Any other unanswered request puts the node in degraded mode.
func (a *Agent) expireRequests() {
	for _, r := range a.matchingRequests(func(r *Request) bool {
		return a.queuedTooLong(r) || a.overdue(r, a.config.Multiplier.Scale(strictAnswerTimeout))
	}) {
		if a.queuedTooLong(r) {
			a.finishBusy(r, r.slotFor)
		} else if r.open && r.strict && a.overdue(r, a.config.Multiplier.Scale(strictAnswerTimeout)) {
			a.finishUnavailable(r)
		}
	}
	a.advanceRunnable()
	if a.onShare {
		return
	}
	for _, r := range a.matchingRequests(func(r *Request) bool { return !r.strict && a.overdue(r, a.config.Multiplier.Scale(answerTimeout)) }) {
		switch {
		case r.ask == nil && r.waitingOn == nil:
		// The request has just been given a slot that an earlier one in this loop released.
		case r.ask != nil && r.ask.probeOf != nil:
			// The node can refuse the request by itself. A probe's answer may wait for a slow commit.
			a.stopWaiting(r)
			r.waitingSince = 0
			a.runnable = append(a.runnable, r)
		case r.ask == nil && a.welcomed && a.now.Sub(a.welcomedAt) < a.config.Multiplier.Scale(answerTimeout):
			// A new leader assigns no slots until it has heard which are in use. It is reachable, so only
			// this request falls back to the share, and the node stays out of degraded mode.
			a.assignSlotFromShare(r)
		default:
			a.enterShare()
			return
		}
	}
}
