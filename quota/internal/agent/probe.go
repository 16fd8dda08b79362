package agent

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A node that refuses a request by itself may know nothing of the request's other buckets, and one of them
// may need a longer wait. So that Retry-After is true, it first sends a probe: an ask for more than any
// bucket holds. A ledger of any release answers that with the buckets' balances, and neither charges nor
// blocks. The key that refuses remembers its probes, so a flood still costs almost no round trip.

const (
	// probeLife is how long the answer to a probe is relied on.
	probeLife = time.Second
	// maxProbes is the number of different requests for which one key's refusal is probed within probeLife.
	// Beyond it the client is not alone, and no Retry-After is promised.
	maxProbes = 16
)

// probes lists the requests whose other buckets the ledger has lately reported, while one key refused them.
type probes [maxProbes]struct {
	// charges is the chargesHash of the request.
	charges uint64
	expires bucket.Time
}

// probedBuckets says, by a bucket's hash, whose probes go by that bucket's balance. Buckets that hash to the
// same entry replace each other, which only leaves an answer in use for the rest of its probeLife.
type probedBuckets struct {
	entries [256]probedBucket
	// expires is when the last of the probes does.
	expires bucket.Time
}

type probedBucket struct {
	hash uint64
	// need is the highest cost that refuser's probes have assumed.
	need    int64
	refuser *keyState
}

// watchBuckets notes that the probes of ks go by the balances of the other buckets of charges.
func (a *Agent) watchBuckets(ks *keyState, charges []quota.Charge) {
	a.probed.expires = a.now.Add(probeLife)
	for i := range charges {
		ref := refOf(&charges[i])
		if ref == ks.ref {
			continue
		}
		hash := a.hash(&ref)
		entry := &a.probed.entries[hash%uint64(len(a.probed.entries))]
		if entry.hash != hash || entry.refuser != ks {
			*entry = probedBucket{hash: hash, refuser: ks}
		}
		entry.need = max(entry.need, charges[i].Cost, 1)
	}
}

// dropOutdatedProbes has a key probe again if the bucket of a charge that was just answered has too
// little left for its requests.
func (a *Agent) dropOutdatedProbes(answered *quota.Charge) {
	if a.now >= a.probed.expires || answered.Cost == 0 {
		return
	}
	ref := refOf(answered)
	hash := a.hash(&ref)
	entry := &a.probed.entries[hash%uint64(len(a.probed.entries))]
	if entry.hash == hash && answered.Remaining < entry.need {
		a.lockShard(entry.refuser.shard)
		entry.refuser.probes = nil
		*entry = probedBucket{}
	}
}

// due reports whether a request needs a probe, and may have one. p may be nil.
func (p *probes) due(charges uint64, now bucket.Time) bool {
	if p == nil {
		return true
	}
	room := false
	for i := range p {
		if now >= p[i].expires {
			room = true
		} else if p[i].charges == charges {
			return false
		}
	}
	return room
}

// renew extends a request's entry, and reports whether it has one. p may be nil.
func (p *probes) renew(charges uint64, now bucket.Time) bool {
	for i := 0; p != nil && i < len(p); i++ {
		if p[i].charges == charges {
			p[i].expires = now.Add(probeLife)
			return true
		}
	}
	return false
}

// noteProbed records that the node knows the waits of all the buckets of a request that ks refuses.
func (a *Agent) noteProbed(ks *keyState, charges []quota.Charge) {
	a.lockShard(ks.shard)
	a.watchBuckets(ks, charges)
	hash := a.chargesHash(charges)
	if ks.probes.renew(hash, a.now) {
		return
	}
	if ks.probes == nil {
		ks.probes = &probes{}
	}
	for i := range ks.probes {
		if entry := &ks.probes[i]; a.now >= entry.expires {
			entry.charges = hash
			entry.expires = a.now.Add(probeLife)
			return
		}
	}
}

// noteRefusedByLedger spares the next such request a probe, since a verdict covers all its buckets.
func (a *Agent) noteRefusedByLedger(charges []quota.Charge) {
	for i := 0; len(charges) > 1 && i < len(charges); i++ {
		if ks := a.findKey(refOf(&charges[i])); ks != nil && charges[i].Refused {
			a.noteProbed(ks, charges)
		}
	}
}

// chargesHash tells apart requests with different buckets or costs.
func (a *Agent) chargesHash(charges []quota.Charge) (hash uint64) {
	for i := range charges {
		hash = bucket.Hash(a.config.Seed+hash+charges[i].Quota.ID+uint64(charges[i].Cost)<<32, &charges[i].Key)
	}
	return hash
}

// waitUnknown reports whether only the ledger knows if a charge would have to wait. ks may be nil.
func waitUnknown(charge *quota.Charge, ks *keyState, now bucket.Time) bool {
	d := charge.Quota
	if charge.Refused || d.Shadow || d.Measure == quota.Slots || d.Consistency == quota.Node {
		return false
	}
	return ks == nil || !ks.grant.covers(charge.Cost, now)
}

// needsProbe reports whether a request that checkLocal has refused should first be probed. It needs only the
// shards' locks.
func (a *Agent) needsProbe(charges []quota.Charge, keys []*keyState, result *localResult, now bucket.Time) bool {
	if result.decision.Outcome == quota.TooCostly {
		return false
	}
	for i := range charges {
		if waitUnknown(&charges[i], keys[i], now) {
			return keys[result.refusedBy].probes.due(a.chargesHash(charges), now)
		}
	}
	return false
}

// sendProbe sends the probe that a refused request needs, and reports whether it did. A request has at most one.
func (a *Agent) sendProbe(r *Request, result *localResult) bool {
	if r.probed || !a.welcomed || a.openAsks >= maxAsks || !a.needsProbe(r.Charges, r.keys, result, a.now) {
		return false
	}
	r.probed = true
	a.releaseAcquiredSlots(r)
	ask := a.newAsk(r)
	ask.probeOf = r.keys[result.refusedBy]
	// Others like it go by the last answer until this one comes.
	ask.probeOf.probes.renew(a.chargesHash(r.Charges), a.now)
	for i := range r.Charges {
		if charge := &r.Charges[i]; waitUnknown(charge, r.keys[i], a.now) {
			ask.items = append(ask.items, wire.Item{Ref: refOf(charge), Revision: a.currentRevision(charge), Amount: math.MaxInt64})
			ask.charges = append(ask.charges, i)
		}
	}
	a.startAnswerTimer(r, false)
	a.sendAsk(ask)
	return true
}

// onProbeVerdict caches the waits that a probe has found, and has its request decided again.
func (a *Agent) onProbeVerdict(ask *pendingAsk, m *wire.Message) {
	r := ask.request
	for n, answer := range m.Items {
		charge := &r.Charges[ask.charges[n]]
		charge.Remaining = max(0, answer.Remaining)
		charge.Reset = answer.Reset
		if need := max(charge.Cost, 1); !m.Flags.Has(wire.NoCache) && (answer.Remaining < need || answer.BlockedFor > 0) {
			a.cacheProbedWait(charge, answer, ask.lastSent)
		}
	}
	a.noteProbed(ask.probeOf, r.Charges)
	r.ask = nil
	r.waitingSince = 0
	a.closeAsk(ask)
	a.runnable = append(a.runnable, r)
}

// cacheProbedWait caches a block as a refusal, and a shortage as a predicted one.
func (a *Agent) cacheProbedWait(charge *quota.Charge, answer wire.Item, asked bucket.Time) {
	ks := a.openKeyIfRoom(a.currentDefinition(charge.Quota), charge.Key)
	if ks == nil {
		return
	}
	answer.Flags = wire.Refused.If(answer.BlockedFor > 0)
	answer.Wait = 0
	if need := max(charge.Cost, 1); answer.Remaining < need {
		answer.Wait = ks.waitBeforeFull(answer.Reset, need)
	}
	a.cacheRefusal(charge, answer, asked)
}
