package proxy

import (
	"context"
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// attempts is a request's account with the quotas that count auth_failures.
// A credential not known to be good is paid for before the client can learn
// whether it was, and refunded if so: parallel guesses cannot outrun the count.
type attempts struct {
	resolved bool
	charges  []quota.Charge
	// admitted says that the buckets have been asked, and paid counts the tokens that they keep.
	admitted bool
	paid     int
	refused  *refusal
}

// BeginCheck implements auth.Gate.
func (x *exchange) BeginCheck() bool { return x.admitAttempt(1) == nil }

// PassCheck implements auth.Gate.
func (x *exchange) PassCheck() {
	x.attempts.paid--
	for _, c := range x.attempts.charges {
		if !c.Refused {
			x.proxy.config.Limiter.Spend(c.Quota, c.Key, -1)
		}
	}
}

// countAttempt charges for a wrong credential that needed no slow check, and
// refuses an address whose bucket is empty, whatever its credential was.
func (x *exchange) countAttempt() *refusal {
	switch a := &x.attempts; {
	case a.refused != nil:
		return a.refused
	case x.AuthFailed && a.paid == 0:
		return x.admitAttempt(1)
	case !a.admitted:
		return x.admitAttempt(0)
	}
	return nil
}

func (x *exchange) admitAttempt(cost int) *refusal {
	a := &x.attempts
	if !a.resolved && x.tables.view.Quotas.Has(quota.AuthFailures) {
		x.attemptRoom = x.tables.view.Quotas.Resolve(x.describeAttempt(), x.attemptRoom[:0])
		a.charges = slices.DeleteFunc(x.attemptRoom, func(c quota.Charge) bool { return !countsAttempts(c) })
		a.resolved = true
	}
	if len(a.charges) > 0 && a.refused == nil {
		for i, c := range a.charges {
			a.charges[i] = quota.Charge{Quota: c.Quota, Key: c.Key, Cost: int64(cost)}
		}
		ctx := x.Request.Context()
		if cost > 0 {
			// Hanging up must not make a guess free.
			ctx = context.WithoutCancel(ctx)
		}
		a.refused = x.decide(ctx, a.charges)
		if a.refused != nil {
			// The credential was not checked, or its verdict is kept from the client.
			x.Caller = nil
			x.User = nil
			x.AuthFailed = false
		}
	}
	a.admitted = true
	a.paid = a.paid + cost
	return a.refused
}

// describeAttempt takes the request for a stranger's, so that a right and a wrong credential meet the same buckets.
func (x *exchange) describeAttempt() *quota.Request {
	anonymous := x.routeRequest(nil)
	namespace := x.tables.shared.find(&anonymous).namespace()
	x.quotaRequest = quota.Request{
		Namespace: namespace, RouteNamespace: namespace, Path: x.Path, Method: x.Request.Method, Address: x.Address, Values: (*quotaValues)(x),
		Conditions: (*attemptConditions)(x),
	}
	return &x.quotaRequest
}

func countsAttempts(c quota.Charge) bool { return c.Quota.Measure == quota.AuthFailures }
