package proxy

import "github.com/authd-proxy/authd/quota"

// releaseSlots may be called more than once, and on any goroutine.
func (d *decision) releaseSlots() {
	if d.holdsSlots.Load() && d.holdsSlots.Swap(false) {
		d.proxy.config.Limiter.Release(d.Charges)
	}
}

// spend charges an amount to the admitted request's quotas that count this measure. Call it before the
// client can see what is charged for, so that the client's next request finds the bucket already
// lower.
func (d *decision) spend(counted quota.Measure, amount int64) {
	if !d.charged || amount == 0 {
		return
	}
	for i := range d.Charges {
		// A quota with a fixed cost of its own is never charged more.
		if c := &d.Charges[i]; c.Quota.Measure == counted && c.Quota.Cost == 0 && !c.Refused && !paysInAdvance(c) {
			d.proxy.config.Limiter.Spend(c.Quota, c.Key, amount)
		}
	}
}

// countBytesIn records and charges for bytes from the client, and returns how many may pass: see meter.
// It may run at the same time as countBytesOut.
func (d *decision) countBytesIn(n int) (allowed int) {
	allowed = d.meter(quota.BytesIn, n)
	d.BytesIn += int64(allowed)
	return allowed
}

// countBytesOut does the same for bytes that are about to be sent to the client.
func (d *decision) countBytesOut(n int) (allowed int) {
	allowed = d.meter(quota.BytesOut, n)
	d.BytesOut += int64(allowed)
	return allowed
}

// setStatus records the status that the client is about to get. It refunds the quotas under which that
// costs nothing, and charges a 4xx to the quotas that count errors.
func (d *decision) setStatus(status int) {
	d.Status = status
	d.refundForStatus()
	if status/100 == 4 {
		d.spend(quota.Errors, 1)
	}
}
