package proxy

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

// No proxy tells a decision listener how a request ended. The table of measures says what that means for each quota.

const (
	cannotApply  = "a decision listener never sees a request end, so this quota cannot apply there"
	cannotSettle = "a decision listener never sees the route's cost_header, so this quota charges only the route's cost there"
	mustRefuse   = "a decision listener cannot count what this quota counts, so it refuses the quota's requests"
)

// uncountable is not a 5xx, which Envoy may be set to take for an allow.
var uncountable = &refusal{status: http.StatusForbidden, ending: traffic.Forbidden, message: "this request is under a quota that only authd's own proxy can count"}

// decisionCaveat says how a quota differs on a decision listener, or returns "".
func (d *decision) decisionCaveat(q *quota.Definition) (handling measure.InDecisions, caveat string) {
	handling = measure.Of(q.Measure).InDecisions
	switch {
	case handling == measure.Refuses && !q.Shadow:
		return handling, mustRefuse
	case handling != measure.Applies:
		return measure.Skipped, cannotApply
	case d.route != nil && d.route.CostHeader != "" && q.Measure == quota.Requests && q.Cost == 0:
		return handling, cannotSettle
	}
	return handling, ""
}

// keepDecidable drops the charges that a decision cannot make. It returns a refusal if the request would otherwise be free.
func (d *decision) keepDecidable(charges []quota.Charge) (kept []quota.Charge, refused *refusal) {
	kept = slices.DeleteFunc(charges, func(c quota.Charge) bool {
		handling, caveat := d.decisionCaveat(c.Quota)
		if caveat != "" && d.proxy.warnedQuotas.add(c.Quota.ID) {
			d.proxy.logger.Warn(caveat, "quota", c.Quota.Name, "listener", d.listener.Name)
		}
		if handling == measure.Refuses {
			refused = uncountable
		}
		return handling != measure.Applies
	})
	return kept, refused
}

// explainDecidable is keepDecidable for Explain.
func (d *decision) explainDecidable(quotas []quota.Explanation) (refused *refusal) {
	for i := range quotas {
		e := &quotas[i]
		handling, caveat := d.decisionCaveat(e.Quota)
		if !e.Applies || caveat == "" {
			continue
		}
		e.Applies = handling != measure.Skipped
		e.Reason = caveat
		if handling == measure.Refuses {
			refused = uncountable
		}
	}
	return refused
}

// quotaIDSet is the quotas that have had their warning. The zero value is ready.
type quotaIDSet struct {
	ids  sync.Map
	size atomic.Int64
}

// add reports whether id is new. Once the set is full, no id is.
func (s *quotaIDSet) add(id uint64) bool {
	const maxSize = 10_000
	if _, known := s.ids.Load(id); known || s.size.Load() >= maxSize {
		return false
	}
	if _, known := s.ids.LoadOrStore(id, struct{}{}); known {
		return false
	}
	s.size.Add(1)
	return true
}
