package proxy

import (
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// refundsStatus reports whether a quota's refund_on lists a status. No quota lists zero, which is no status yet.
func refundsStatus(q *quota.Definition, status int) bool {
	return slices.ContainsFunc(q.RefundOn, func(listed int) bool { return listed == status || listed == status/100 })
}

// takesReportedCost reports whether the backend's reported cost replaces a charge. A quota with a fixed cost
// of its own is never charged another.
func (d *decision) takesReportedCost(c *quota.Charge) bool {
	return d.route.CostHeader != "" && c.Quota.Measure == quota.Requests && c.Quota.Cost == 0
}

// refundForStatus gives back the charges of the quotas under which the response's status costs nothing.
func (d *decision) refundForStatus() {
	d.settleEstimates(0, func(c *quota.Charge) bool { return refundsStatus(c.Quota, d.Status) })
}

// finalCost returns what the request has paid to the quota that it is billed by: the first enforced one with
// a period that counts requests, or else the first without. With neither, it is the cost by its route.
func (d *decision) finalCost() int64 {
	var cost int64
	var by *quota.Definition
	if d.refused == nil {
		cost = d.quotaRequest.Cost
	}
	estimates := d.estimates
	for i := 0; d.charged && i < len(d.Charges); i++ {
		c := &d.Charges[i]
		paid := c.Cost
		if isReserved(c, quota.Estimate) {
			paid = estimates[0].Amount
			estimates = estimates[1:]
		}
		if q := c.Quota; q.Measure == quota.Requests && !q.Shadow && (by == nil || (by.Period == quota.Rolling && q.Period != quota.Rolling)) {
			cost = paid
			by = q
		}
	}
	return cost
}
