package proxy

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/attempts"
	"github.com/authd-proxy/authd/quota"
)

const (
	// attemptWaitTimeout bounds the wait for other checks from the same address.
	attemptWaitTimeout = 15 * time.Second
	// attemptRetryDelay is the pause before asking again while other nodes' checks hold all the tokens.
	attemptRetryDelay = 20 * time.Millisecond
)

var attemptsBusy = unavailable(traffic.Overloaded, "too many credentials from this address are being checked; try again shortly")

// authFailures is a request's state with the quotas that count auth_failures.
//
// A slow check of a credential first reserves a token as a quota.Attempt. That takes nothing, and so starts
// no block, but once every token is reserved the next request waits. A wrong guess is charged before its
// reservation ends. Guesses sent in parallel therefore cannot exceed the quota.
type authFailures struct {
	// resolved says that charges has been worked out. That is done once for each request.
	resolved bool
	// charges is in order of quota ID.
	charges []quota.Charge
	// admitted says that the limiter has been asked since the last check, so countAuthFailure need not ask
	// whether a bucket is empty.
	admitted bool
	// wrongChecks counts the slow checks that have begun and not passed.
	wrongChecks int
	// paid counts the tokens that were charged.
	paid int
	// refused is the limiter's refusal. Once it is set, the limiter is not asked again.
	refused *refusal

	// attempting says that the request holds turn and reservations, until endAttempt.
	attempting   bool
	turn         attempts.Turn
	reservations []quota.Reservation
}

// CountsFailures implements auth.Gate.
func (d *decision) CountsFailures() bool {
	a := &d.authFailures
	if !a.resolved && d.tables.view.Quotas.Has(quota.AuthFailures) {
		d.authFailureBuf = d.resolveQuotas(d.describeForAuthFailures(), d.authFailureBuf)
		a.charges = slices.DeleteFunc(d.authFailureBuf, func(c quota.Charge) bool { return !countsAuthFailures(c) })
		slices.SortFunc(a.charges, func(x, y quota.Charge) int { return cmp.Compare(x.Quota.ID, y.Quota.ID) })
		a.resolved = true
	}
	return len(a.charges) > 0
}

// BeginCheck implements auth.Gate. It reserves a token for a slow check of a credential, and reports
// whether the check may start.
func (d *decision) BeginCheck() bool {
	a := &d.authFailures
	if d.CountsFailures() && !a.attempting && a.refused == nil {
		d.beginAttempt(true)
	}
	a.admitted = false
	a.wrongChecks++
	return a.refused == nil
}

// PassCheck implements auth.Gate.
func (d *decision) PassCheck() { d.authFailures.wrongChecks-- }

// countAuthFailure charges for the request's guesses. It refuses an address whose bucket is empty even if
// the credential was right, so that the response does not reveal a right guess.
func (d *decision) countAuthFailure() *refusal {
	a := &d.authFailures
	if d.isDryRun() || !d.CountsFailures() {
		return nil
	}
	owed := a.wrongChecks
	if d.AuthFailed && d.madeGuess() {
		owed = max(owed, 1)
	}
	paid := a.paid
	if owed > paid || !a.admitted {
		d.waitForChecks()
	}
	for a.paid < owed && a.refused == nil {
		d.chargeAuthFailures(1)
	}
	if !a.admitted && a.refused == nil {
		d.chargeAuthFailures(0)
	}
	d.endAttempt(a.paid - paid)
	return a.refused
}

// checkAuthFailures returns a refusal if a bucket is empty. countAuthFailure will ask again.
func (d *decision) checkAuthFailures() *refusal {
	a := &d.authFailures
	if !d.CountsFailures() {
		return nil
	}
	wasAttempting := a.attempting
	d.waitForChecks()
	if a.refused == nil {
		d.chargeAuthFailures(0)
	}
	if !wasAttempting {
		d.endAttempt(0)
	}
	a.admitted = false
	return a.refused
}

// waitForChecks makes a request that needs no slow check take its turn among those that do.
func (d *decision) waitForChecks() {
	if a := &d.authFailures; !a.attempting && a.refused == nil && d.proxy.attempts.Checking(a.charges) {
		d.beginAttempt(false)
	}
}

// beginAttempt waits for a token that no other attempt has reserved, or sets refused. It goes on if the
// client leaves, or a guesser could leave as soon as a delay showed that the guess was wrong.
func (d *decision) beginAttempt(slow bool) {
	a := &d.authFailures
	start := d.elapsed()
	deadline := time.Now().Add(attemptWaitTimeout)
	a.turn, a.attempting = d.proxy.attempts.Wait(a.charges, slow, deadline)
	outcome := quota.Busy
	if a.attempting {
		outcome = d.reserveAttempt(deadline)
	}
	wait := d.elapsed() - start
	d.Queue += wait
	d.traceAttemptWait(wait)
	switch outcome {
	case quota.Admitted:
		a.reservations = appendReservations(nil, a.charges, quota.Attempt)
	case quota.Busy:
		d.refuseAttempt(attemptsBusy)
	default:
		if outcome == quota.Unavailable {
			a.turn.Abandon()
		}
		d.refuseAttempt(d.refuseByQuota(a.charges))
	}
}

// reserveAttempt asks the limiter until the attempts on other nodes leave room, or until deadline.
func (d *decision) reserveAttempt(deadline time.Time) quota.Outcome {
	a := &d.authFailures
	for {
		a.setCharges(0, quota.Attempt)
		d.Decision = d.proxy.config.Limiter.Admit(context.WithoutCancel(d.Request.Context()), a.charges)
		a.turn.Learn(a.charges, d.Decision.Outcome == quota.Admitted)
		if d.Decision.Outcome != quota.Busy || time.Now().After(deadline) {
			return d.Decision.Outcome
		}
		time.Sleep(attemptRetryDelay)
	}
}

// endAttempt lets the next attempt begin. This one's failures have been charged by the limiter's Admit and
// not by Settle, because their answers must wait until the bucket is known to allow them.
func (d *decision) endAttempt(failures int) {
	a := &d.authFailures
	if !a.attempting {
		return
	}
	for i := range a.reservations {
		d.proxy.settler.Settle(&a.reservations[i], 0)
	}
	a.reservations = nil
	a.attempting = false
	a.turn.End(failures)
}

// chargeAuthFailures charges cost, or sets refused. A cost of 0 only asks whether a bucket is empty.
func (d *decision) chargeAuthFailures(cost int) {
	a := &d.authFailures
	ctx := d.Request.Context()
	if cost > 0 {
		// The charge must be made even if the client disconnects, or that would make a guess free.
		ctx = context.WithoutCancel(ctx)
	}
	a.setCharges(cost, quota.Final)
	a.admitted = true
	a.paid += cost
	if refused := d.askLimiter(ctx, a.charges); refused != nil {
		d.refuseAttempt(refused)
	}
}

func (a *authFailures) setCharges(cost int, terms quota.Terms) {
	for i, c := range a.charges {
		a.charges[i] = quota.Charge{Quota: c.Quota, Key: c.Key, Cost: int64(cost), Terms: terms}
	}
}

// refuseAttempt forgets the caller: the credential was not checked, or the client must not learn whether it
// was right.
func (d *decision) refuseAttempt(refused *refusal) {
	d.authFailures.refused = refused
	d.Caller = nil
	d.User = nil
	d.AuthFailed = false
}

// describeForAuthFailures describes the request as if it were anonymous, so that a right and a wrong
// credential are charged to the same buckets.
func (d *decision) describeForAuthFailures() *quota.Request {
	anonymous := d.routeRequest(nil)
	found := d.tables.shared.find(&anonymous)
	namespace := found.namespace()
	d.quotaRequest = quota.Request{
		Namespace: namespace, RouteNamespace: namespace, Path: found.quotaPath(d.Path), Method: d.Request.Method, Address: d.Address, Values: (*quotaValues)(d),
		Conditions: (*authFailureConditions)(d), AuthMounts: found.isVault(),
	}
	return &d.quotaRequest
}

func countsAuthFailures(c quota.Charge) bool { return c.Quota.Measure == quota.AuthFailures }
