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
func (d *decision) BeginCheck() bool { return d.admitAuthCheck(1) == nil }

// PassCheck implements auth.Gate.
func (d *decision) PassCheck() {
	d.authFailures.paid--
	for _, c := range d.authFailures.charges {
		if !c.Refused {
			d.proxy.config.Limiter.Spend(c.Quota, c.Key, -1)
		}
	}
}

// countAuthFailure charges for a wrong credential that needed no slow check, and
// refuses an address whose bucket is empty, whatever its credential was.
func (d *decision) countAuthFailure() *refusal {
	switch a := &d.authFailures; {
	case d.isDryRun():
		return nil
	case a.refused != nil:
		return a.refused
	case d.AuthFailed && a.paid == 0:
		return d.admitAuthCheck(1)
	case !a.admitted:
		return d.admitAuthCheck(0)
	}
	return nil
}

func (d *decision) admitAuthCheck(cost int) *refusal {
	a := &d.authFailures
	if !a.resolved && d.tables.view.Quotas.Has(quota.AuthFailures) {
		d.authFailureBuf = d.tables.view.Quotas.Resolve(d.describeForAuthFailures(), d.authFailureBuf[:0])
		a.charges = slices.DeleteFunc(d.authFailureBuf, func(c quota.Charge) bool { return !countsAuthFailures(c) })
		a.resolved = true
	}
	if len(a.charges) > 0 && a.refused == nil {
		for i, c := range a.charges {
			a.charges[i] = quota.Charge{Quota: c.Quota, Key: c.Key, Cost: int64(cost)}
		}
		ctx := d.Request.Context()
		if cost > 0 {
			// Hanging up must not make a guess free.
			ctx = context.WithoutCancel(ctx)
		}
		a.refused = d.askLimiter(ctx, a.charges)
		if a.refused != nil {
			// The credential was not checked, or its verdict is kept from the client.
			d.Caller = nil
			d.User = nil
			d.AuthFailed = false
		}
	}
	a.admitted = true
	a.paid = a.paid + cost
	return a.refused
}

// describeForAuthFailures takes the request for a stranger's, so that a right and a wrong credential meet the same buckets.
func (d *decision) describeForAuthFailures() *quota.Request {
	anonymous := d.routeRequest(nil)
	namespace := d.tables.shared.find(&anonymous).namespace()
	d.quotaRequest = quota.Request{
		Namespace: namespace, RouteNamespace: namespace, Path: d.Path, Method: d.Request.Method, Address: d.Address, Values: (*quotaValues)(d),
		Conditions: (*authFailureConditions)(d),
	}
	return &d.quotaRequest
}

func countsAuthFailures(c quota.Charge) bool { return c.Quota.Measure == quota.AuthFailures }
