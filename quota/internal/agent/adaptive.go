package agent

import (
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// adaptiveState is the node's part in the adaptive limits, which the ledger sets.
type adaptiveState struct {
	// limits outlasts sessions. In degraded mode the node has a share of each, and it repeats them to a new leader.
	limits detmap.Map[bucket.Ref, knownLimit]
	// samples holds what the next tick reports.
	samples detmap.Map[bucket.Ref, adaptive.Samples]
}

type knownLimit struct {
	adaptive.State
	// at is when the ledger set it.
	at bucket.Time
}

// AdaptiveLimit is the state of one key's adaptive limit.
type AdaptiveLimit struct {
	Key      quota.Key
	Limit    int
	Baseline time.Duration
}

// maxSlots returns the number of the key's slots, as far as this node knows. ks.slots must be set.
func (ks *keyState) maxSlots() int {
	return limitWithin(ks.rule.Definition, ks.ref.Key, ks.slots.adaptiveLimit)
}

func limitWithin(d *quota.Definition, key quota.Key, adaptiveLimit int) int {
	if d.AdaptiveMin == 0 || adaptiveLimit == 0 {
		return d.MaxFor(key)
	}
	return adaptive.Bounds{Min: d.AdaptiveMin, Max: d.MaxFor(key)}.Clamp(adaptiveLimit)
}

// Sample records how the backend answered the request of an admitted charge to an adaptive quota.
func (a *Agent) Sample(charge *quota.Charge, sample adaptive.Sample, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	ref := refOf(charge)
	samples := a.samples.Get(ref)
	samples.Add(sample, a.limits.Get(ref).Baseline)
	a.samples.Put(ref, samples)
}

// tickLimits reports the samples, which are lost if there is no session. It forgets a limit when the ledger does.
func (a *Agent) tickLimits() {
	for ref, samples := range a.samples.All() {
		a.send(wire.SamplesMessage(ref, samples.Summary()))
		a.samples.Delete(ref)
	}
	for ref, limit := range a.limits.All() {
		d := a.quotas.ByID(ref.Quota)
		// Without a ledger nothing renews a limit, however busy its key is.
		if d == nil || d.AdaptiveMin == 0 || (a.welcomed && a.now.Sub(limit.at) >= adaptive.Retention) {
			a.limits.Delete(ref)
			a.setAdaptiveLimit(ref, 0)
		}
	}
}

func (a *Agent) onLimit(m *wire.Message) {
	ref := m.First().Ref
	state := m.LimitState()
	a.limits.Put(ref, knownLimit{state, a.now.Add(-m.Span)})
	if ks := a.setAdaptiveLimit(ref, state.Limit); ks != nil && m.Flags.Has(wire.Contended) {
		a.markContended(ks)
	}
}

// setAdaptiveLimit returns the key's state, or nil if the node uses none of its slots.
func (a *Agent) setAdaptiveLimit(ref bucket.Ref, limit int) *keyState {
	ks := a.findKey(ref)
	if ks == nil || ks.slots == nil {
		return nil
	}
	ks.slots.adaptiveLimit = limit
	return ks
}

func (a *Agent) resumeLimits() {
	for ref, limit := range a.limits.All() {
		a.send(wire.Message{Kind: wire.ResumeLimit, Span: a.now.Sub(limit.at), Items: []wire.Item{wire.LimitItem(ref, limit.State)}})
	}
}

func (a *Agent) listLimits() map[uint64][]AdaptiveLimit {
	limits := map[uint64][]AdaptiveLimit{}
	for ref, limit := range a.limits.All() {
		if d := a.quotas.ByID(ref.Quota); d != nil {
			limits[ref.Quota] = append(limits[ref.Quota], AdaptiveLimit{ref.Key, limitWithin(d, ref.Key, limit.Limit), limit.Baseline})
		}
	}
	return limits
}
