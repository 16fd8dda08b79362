package metrics

import (
	"cmp"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota"
)

// Quota is one node's counts for one quota, since the node started.
type Quota struct {
	Type          string `json:"type"`
	Name          string `json:"name"`
	Admitted      uint64 `json:"admitted"`
	Refused       uint64 `json:"refused"`
	ShadowRefused uint64 `json:"shadow_refused"`
	// BlockedKeys is counted where the buckets are kept: on the leader, or on each node for a quota that each node
	// counts by itself.
	BlockedKeys int `json:"blocked_keys"`
	SlotsInUse  int `json:"slots_in_use"`
	// overrides is the same on every node.
	overrides int
	// Queued counts the requests that wait on this node for a slot or for tokens.
	Queued int `json:"queued"`
}

// Quotas returns the counts of every quota.
func (m *Metrics) Quotas() []Quota { return m.quotas(m.node.Limiter.Stats()) }

func (m *Metrics) quotas(stats limiter.Stats) []Quota {
	view := m.node.View()
	var all []Quota
	add := func(kind policy.Kind, counts *table[quotaCounts]) {
		byName := counts.retain(m.exists(kind))
		names := view.State.Names(kind)
		if byName[overflowName] != nil {
			names = append(names, overflowName)
		}
		for _, name := range names {
			value := cmp.Or(byName[name], new(quotaCounts))
			q := Quota{Type: kind.Info().Type, Name: name, Admitted: value.admitted.Load(), Refused: value.refused.Load(), ShadowRefused: value.shadowRefused.Load()}
			if d := view.Definition(policy.Ref{Kind: kind, Name: name}); d != nil {
				q.BlockedKeys = stats.Quotas[d.ID].BlockedKeys
				q.overrides = d.Overrides.Len()
				q.SlotsInUse = stats.Quotas[d.ID].SlotsInUse
				q.Queued = stats.Quotas[d.ID].Queued
			}
			all = append(all, q)
		}
	}
	add(policy.KindRateLimit, m.rateLimits)
	add(policy.KindConcurrency, m.concurrency)
	add(policy.KindLeaseCount, m.leases)
	return all
}

func (m *Metrics) reportAdaptiveLimits(s Scrape, stats limiter.Stats) {
	view := m.node.View()
	for q := range policy.All[*policy.Concurrency](view.State) {
		if q.Adaptive == nil {
			continue
		}
		d := view.Definition(policy.RefOf(q))
		limits := stats.Limits[d.ID]
		if len(limits) == 0 && d.GroupBy == quota.ByNothing {
			limits = []limiter.AdaptiveLimit{{Limit: d.MaxFor(quota.Key{})}}
		}
		for _, each := range limits {
			labels := []string{"type", q.Kind().Info().Type, "name", q.Name, "key", each.Key.String()}
			s.Gauge("quota_adaptive_limit", "The present limit of an adaptive quota, for the whole cluster.", float64(each.Limit), labels...)
			s.Gauge("quota_adaptive_baseline_seconds", "The backend's latency without load, as an adaptive quota has measured it.", each.Baseline.Seconds(), labels...)
		}
	}
}

func (m *Metrics) reportQuotas(s Scrape) {
	stats := m.node.Limiter.Stats()
	m.reportAdaptiveLimits(s, stats)
	for _, q := range m.quotas(stats) {
		labels := []string{"type", q.Type, "name", q.Name}
		s.Counter("quota_admitted_total", "Requests that the quota covered and that were admitted.", float64(q.Admitted), labels...)
		s.Counter("quota_refused_total", "Requests that the quota refused.", float64(q.Refused), labels...)
		s.Counter("quota_shadow_refused_total", "Requests that the quota, in shadow, would have refused.", float64(q.ShadowRefused), labels...)
		if q.Type != policy.KindLeaseCount.Info().Type {
			s.Gauge("quota_overrides", "Bucket keys that have a limit of their own.", float64(q.overrides), labels...)
		}
		if q.Type != policy.KindLeaseCount.Info().Type {
			s.Gauge("quota_queued_requests", "Requests that wait on this node for the quota's slots or tokens.", float64(q.Queued), labels...)
		}
		switch q.Type {
		case policy.KindRateLimit.Info().Type:
			s.Gauge("quota_blocked_keys", "Bucket keys that are currently blocked.", float64(q.BlockedKeys), labels...)
		case policy.KindConcurrency.Info().Type:
			s.Gauge("quota_slots_in_use", "Slots held by requests through this node.", float64(q.SlotsInUse), labels...)
		}
	}
	state := m.node.View().State
	for q := range policy.All[*policy.Concurrency](state) {
		s.Gauge("quota_slots_max", "The quota's max_concurrent, for each bucket key.", float64(q.MaxConcurrent), "type", q.Kind().Info().Type, "name", q.Name)
	}
	leases := state.LeaseCounts(wallclock.Now())
	for q := range policy.All[*policy.LeaseCount](state) {
		labels := []string{"type", q.Kind().Info().Type, "name", q.Name}
		s.Gauge("quota_leases_in_use", "Live issued keys under the quota, in the whole cluster.", float64(leases[q.Name]), labels...)
		s.Gauge("quota_leases_max", "The quota's max_leases.", float64(q.MaxLeases), labels...)
	}
}
