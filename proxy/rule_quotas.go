package proxy

import (
	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// ruleQuotas is a decision as a condition.QuotaReader.
type ruleQuotas decision

func (r *ruleQuotas) ReadQuota(name condition.QuotaName) condition.QuotaReading {
	d := (*decision)(r)
	reading, found := d.rules.readings[name]
	if found {
		return reading
	}
	if q := d.tables.view.Definition(policy.RefOfQuota(name)); q != nil {
		reading = d.readBucket(q, d.keyIn(q))
	}
	if d.rules.readings == nil {
		d.rules.readings = map[condition.QuotaName]condition.QuotaReading{}
	}
	d.rules.readings[name] = reading
	return reading
}

// keyIn returns the key of the request's bucket in q.
func (d *decision) keyIn(q *quota.Definition) quota.Key {
	// After admit, quotaRequest says what the request has paid, and must not change.
	admitted := d.quotaRequest
	key := q.KeyFor(d.describeForQuotas(false))
	d.quotaRequest = admitted
	return key
}

func (d *decision) readBucket(q *quota.Definition, key quota.Key) condition.QuotaReading {
	limit := q.AllowanceFor(key).Burst
	if q.Measure == quota.Slots {
		limit = int64(q.MaxFor(key))
	}
	remaining := limit
	left := d.proxy.remainders.Read(d.Request.Context(), q, key)
	if left.InUse {
		remaining = min(left.Remaining, limit)
	}
	traits := measure.Of(q.Measure)
	return condition.QuotaReading{Limit: traits.Amount(limit), Used: traits.Amount(limit - remaining), Remaining: traits.Amount(remaining), Known: left.Known}
}
