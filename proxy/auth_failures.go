package proxy

import (
	"context"
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// authFailures is a request's state with the quotas that count auth_failures.
//
// A credential that needs a slow check is charged as a failure before the check starts, and
// refunded if it is right. Guesses sent in parallel therefore cannot exceed the quota.
type authFailures struct {
	// resolved says that charges has been worked out. That is done once for each request.
	resolved bool
	charges  []quota.Charge
	// admitted says that the limiter has been asked, so countAuthFailure need not ask whether a bucket is empty.
	admitted bool
	// paid counts the tokens that were charged and not refunded.
	paid int
	// refused is the limiter's refusal. Once it is set, the limiter is not asked again.
	refused *refusal
}

// BeginCheck implements auth.Gate. It pays for a slow check of a credential, and reports whether the
// check may start.
func (d *decision) BeginCheck() bool { return d.admitAuthCheck(1) == nil }

// PassCheck implements auth.Gate. It refunds BeginCheck's payment, because the credential was right.
func (d *decision) PassCheck() {
	d.authFailures.paid--
	for _, c := range d.authFailures.charges {
		if !c.Refused {
			d.proxy.config.Limiter.Spend(c.Quota, c.Key, -1)
		}
	}
}

// countAuthFailure charges for a wrong credential that BeginCheck has not charged for. It refuses an
// address whose bucket is empty even if the credential was right, so that the response does not reveal
// a right guess.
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

// admitAuthCheck charges cost to the quotas that count auth_failures. A cost of 0 only asks whether a
// bucket is empty.
func (d *decision) admitAuthCheck(cost int) *refusal {
	a := &d.authFailures
	if !a.resolved && d.tables.view.Quotas.Has(quota.AuthFailures) {
		d.authFailureBuf = d.resolveQuotas(d.describeForAuthFailures(), d.authFailureBuf)
		a.charges = slices.DeleteFunc(d.authFailureBuf, func(c quota.Charge) bool { return !countsAuthFailures(c) })
		a.resolved = true
	}
	if len(a.charges) > 0 && a.refused == nil {
		for i, c := range a.charges {
			a.charges[i] = quota.Charge{Quota: c.Quota, Key: c.Key, Cost: int64(cost)}
		}
		ctx := d.Request.Context()
		if cost > 0 {
			// The charge must be made even if the client disconnects, or that would make a guess free.
			ctx = context.WithoutCancel(ctx)
		}
		a.refused = d.askLimiter(ctx, a.charges)
		if a.refused != nil {
			// The credential was not checked, or the client must not learn whether it was right.
			d.Caller = nil
			d.User = nil
			d.AuthFailed = false
		}
	}
	a.admitted = true
	a.paid += cost
	return a.refused
}

// describeForAuthFailures describes the request as if it were anonymous, so that a right and a wrong
// credential are charged to the same buckets.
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
