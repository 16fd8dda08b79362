package proxy

import (
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/quota"
)

// Settler is a Limiter that settles reservations itself, and so can tell what a refund may still return.
// With any other Limiter the difference is passed to Spend.
type Settler interface {
	// Settle replaces what a reservation has paid by the true cost. It never blocks.
	Settle(reservation *quota.Reservation, cost int64)
}

func settlerOf(limiter Limiter) Settler {
	if settler, ok := limiter.(Settler); ok {
		return settler
	}
	return spendingSettler{limiter}
}

type spendingSettler struct{ Limiter }

func (s spendingSettler) Settle(r *quota.Reservation, cost int64) {
	if owed := r.Settle(cost); owed != 0 {
		s.Spend(r.Quota, r.Key, owed)
	}
}

func isReserved(c *quota.Charge, terms quota.Terms) bool { return c.Terms == terms && !c.Refused }

// appendReservations appends, in order, the reservations of the admitted charges that have these terms.
func appendReservations(reservations []quota.Reservation, charges []quota.Charge, terms quota.Terms) []quota.Reservation {
	for i := range charges {
		if c := &charges[i]; isReserved(c, terms) {
			reservations = append(reservations, c.Reservation())
		}
	}
	return reservations
}

// markEstimates marks the charges that the backend's reported cost may replace, or the response's status refund.
func (d *decision) markEstimates(charges []quota.Charge) {
	if d.decidesOnly {
		return
	}
	for i := range charges {
		if c := &charges[i]; d.takesReportedCost(c) || len(c.Quota.RefundOn) > 0 {
			c.Terms = quota.Estimate
			d.expectsCost = d.expectsCost || d.takesReportedCost(c)
		}
	}
}

// costIn returns the values of the route's cost_header in a response's header or trailer.
func (d *decision) costIn(header http.Header) []string {
	if d.route.CostHeader == "" {
		return nil
	}
	return header[string(d.route.CostHeader)]
}

// settleCost replaces what the request has paid by the cost in values, and reports whether they hold one.
func (d *decision) settleCost(values []string) bool {
	if len(values) == 0 {
		return false
	}
	cost, ok := parseCost(values[0])
	if !ok {
		d.logFailure("a backend reported a cost that is not a number of tokens", "value", clientText(values[0]))
		return false
	}
	// A cost in the trailer comes after the status, and must not undo its refund.
	d.settleEstimates(cost, func(c *quota.Charge) bool { return d.takesReportedCost(c) && !refundsStatus(c.Quota, d.Status) })
	d.quotaRequest.Cost = cost
	return true
}

// settleEstimates settles the chosen estimates. It also corrects their Remaining and Reset, for the response's headers.
func (d *decision) settleEstimates(cost int64, chosen func(*quota.Charge) bool) {
	estimates := d.estimates
	// A request that was refused has no reservations.
	for i := 0; len(estimates) > 0; i++ {
		c := &d.Charges[i]
		if !isReserved(c, quota.Estimate) {
			continue
		}
		r := &estimates[0]
		estimates = estimates[1:]
		if chosen(c) {
			d.proxy.settler.Settle(r, cost)
			c.Remaining = r.Remaining
			c.Reset = r.Reset
		}
	}
}

// parseCost rounds a fraction up.
func parseCost(text string) (int64, bool) {
	const maxValue = 1 << 53
	cost, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return int64(math.Ceil(min(cost, maxValue))), err == nil && cost >= 0 && !math.IsInf(cost, 1)
}
