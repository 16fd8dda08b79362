package proxy

import (
	"context"
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// authFailures is a request's account with the quotas that count auth_failures.
// A credential not known to be good is paid for before the client can learn
// whether it was, and refunded if so: parallel guesses cannot outrun the count.
type authFailures struct {
	resolved bool
	charges  []quota.Charge
	// admitted says that the buckets have been asked, and paid counts the tokens that they keep.
	admitted bool
	paid     int
	refused  *refusal
}

// BeginCheck implements auth.Gate.
func (x *exchange) BeginCheck() bool { return x.admitAuthCheck(1) == nil }

// PassCheck implements auth.Gate.
func (x *exchange) PassCheck() {
	x.authFailures.paid--
	for _, c := range x.authFailures.charges {
		if !c.Refused {
			x.proxy.config.Limiter.Spend(c.Quota, c.Key, -1)
		}
	}
}

// countAuthFailure charges for a wrong credential that needed no slow check, and
// refuses an address whose bucket is empty, whatever its credential was.
func (x *exchange) countAuthFailure() *refusal {
	switch a := &x.authFailures; {
	case a.refused != nil:
		return a.refused
	case x.AuthFailed && a.paid == 0:
		return x.admitAuthCheck(1)
	case !a.admitted:
		return x.admitAuthCheck(0)
	}
	return nil
}

func (x *exchange) admitAuthCheck(cost int) *refusal {
	a := &x.authFailures
	if !a.resolved && x.tables.view.Quotas.Has(quota.AuthFailures) {
		x.authFailureBuf = x.tables.view.Quotas.Resolve(x.describeForAuthFailures(), x.authFailureBuf[:0])
		a.charges = slices.DeleteFunc(x.authFailureBuf, func(c quota.Charge) bool { return !countsAuthFailures(c) })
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
		a.refused = x.askLimiter(ctx, a.charges)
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

// describeForAuthFailures takes the request for a stranger's, so that a right and a wrong credential meet the same buckets.
func (x *exchange) describeForAuthFailures() *quota.Request {
	anonymous := x.routeRequest(nil)
	namespace := x.tables.shared.find(&anonymous).namespace()
	x.quotaRequest = quota.Request{
		Namespace: namespace, RouteNamespace: namespace, Path: x.Path, Method: x.Request.Method, Address: x.Address, Values: (*quotaValues)(x),
		Conditions: (*authFailureConditions)(x),
	}
	return &x.quotaRequest
}

func countsAuthFailures(c quota.Charge) bool { return c.Quota.Measure == quota.AuthFailures }
