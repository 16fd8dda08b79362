package agent

import (
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxAsks bounds the requests that wait for the ledger.
const maxAsks = 1 << 17

// askState is the asks that have no verdict yet. They keep their IDs from one session to the next, so that
// a ledger can tell which it has already charged.
type askState struct {
	// asks holds the asks that were sent: asks[i] has the ID firstAskID+i, and is nil once answered.
	// asks[0] is never nil.
	asks []*pendingAsk
	// firstAskID is the lowest ID without a verdict. Each Ping carries it, so that the ledger can shorten
	// its receipt.
	firstAskID uint64
	// openAsks counts the unanswered asks, also those that wait for a session. It is at most maxAsks.
	openAsks int
	// spare holds closed asks for reuse.
	spare []*pendingAsk
	// nameBuf is the Text of the last Name.
	nameBuf []byte
}

type pendingAsk struct {
	// id is valid only once firstSent is set.
	id uint64
	// request is nil once the ask is withdrawn. The ask then stays open until a ledger confirms the
	// withdrawal.
	request *Request
	items   []wire.Item
	// charges gives each item's index among the request's charges.
	charges []int
	// probeOf is set if the ask is a probe. It is the key that refuses the request.
	probeOf *keyState
	// firstSent is zero as long as no ledger can have seen the ask.
	firstSent bucket.Time
	lastSent  bucket.Time
}

// askLedger sends all of a request's shared charges in one ask, even those that a grant would cover, so
// that the ledger takes all or none. Charges to node buckets are reserved until the verdict.
func (a *Agent) askLedger(r *Request) {
	if a.openAsks >= maxAsks {
		a.finishUnavailable(r)
		return
	}
	ask := a.newAsk(r)
	for i := range r.Charges {
		charge := &r.Charges[i]
		ks := r.keys[i]
		switch {
		case charge.Refused || charge.Quota.Measure == quota.Slots:
		case ks != nil && ks.nodeBucket != nil:
			ks.nodeBucket.reserved += charge.Cost
			r.acquired[i] = true
		default:
			ask.items = append(ask.items, wire.Item{Ref: refOf(charge), Flags: a.termsFlags(charge), Revision: a.currentRevision(charge), Amount: charge.Cost})
			ask.charges = append(ask.charges, i)
		}
	}
	a.startAnswerTimer(r, a.needsLedger(r))
	a.sendAsk(ask)
	a.noteAsk(ask)
}

func (a *Agent) newAsk(r *Request) *pendingAsk {
	var ask *pendingAsk
	if last := len(a.spare) - 1; last >= 0 {
		ask = a.spare[last]
		a.spare = a.spare[:last]
	} else {
		ask = &pendingAsk{}
	}
	*ask = pendingAsk{request: r, items: ask.items[:0], charges: ask.charges[:0]}
	r.ask = ask
	a.openAsks++
	return ask
}

func (a *Agent) closeAsk(ask *pendingAsk) {
	ask.request = nil
	if ask.firstSent != 0 {
		a.asks[ask.id-a.firstAskID] = nil
	}
	a.openAsks--
	for len(a.asks) > 0 && a.asks[0] == nil {
		a.asks = a.asks[1:]
		a.firstAskID++
	}
	if len(a.spare) < 1024 {
		a.spare = append(a.spare, ask)
	}
}

// sendAsk sends an ask, or sends it again as Resent. Without a session it does nothing, and onWelcome
// sends the ask later.
func (a *Agent) sendAsk(ask *pendingAsk) {
	if !a.welcomed {
		return
	}
	m := wire.Message{Kind: wire.Ask, N: int64(a.version), Items: ask.items}
	if ask.firstSent == 0 {
		ask.id = a.firstAskID + uint64(len(a.asks))
		ask.firstSent = a.now
		a.asks = append(a.asks, ask)
		a.stats.Asks++
	} else {
		m.Flags = wire.Resent | wire.Withdrawn.If(ask.request == nil)
		m.Span = a.now.Sub(ask.firstSent)
	}
	m.ID = ask.id
	ask.lastSent = a.now
	a.batchHasAsk = true
	a.sendNames(ask)
	a.send(m)
}

// sendNames tells the ledger the whole names of an ask's keys, so that they are committed with its charges.
func (a *Agent) sendNames(ask *pendingAsk) {
	if ask.request == nil {
		return
	}
	for _, i := range ask.charges {
		if charge := &ask.request.Charges[i]; charge.Name != "" {
			a.nameBuf = append(a.nameBuf[:0], charge.Name...)
			a.send(wire.Message{Kind: wire.Name, Items: []wire.Item{{Ref: refOf(charge)}}, Text: a.nameBuf})
		}
	}
}

// withdrawAsk detaches an ask from its request, and has the ledger refund what it may have charged.
func (a *Agent) withdrawAsk(ask *pendingAsk) {
	ask.request.ask = nil
	ask.request = nil
	if ask.firstSent == 0 {
		a.closeAsk(ask)
	} else {
		a.sendAsk(ask)
	}
}

// unreserve releases the tokens that a request had reserved in node buckets, and wakes the requests parked
// on them.
func (a *Agent) unreserve(r *Request) {
	for i, ks := range r.keys {
		if !r.acquired[i] || r.Charges[i].Quota.Measure == quota.Slots {
			continue
		}
		a.lockShard(ks.shard)
		r.acquired[i] = false
		if ks.nodeBucket != nil {
			ks.nodeBucket.reserved = max(0, ks.nodeBucket.reserved-r.Charges[i].Cost)
			a.unpark(ks)
		}
	}
}

// onVerdict finishes the request of an ask. If it is admitted, the tokens that it reserved in node buckets
// are taken now.
func (a *Agent) onVerdict(m *wire.Message) {
	// Ignore a verdict for an ask that is closed. An ID below firstAskID wraps round to a large number.
	if m.ID-a.firstAskID >= uint64(len(a.asks)) || a.asks[m.ID-a.firstAskID] == nil {
		return
	}
	ask := a.asks[m.ID-a.firstAskID]
	r := ask.request
	// A withdrawn ask stays open until the ledger confirms the withdrawal. An ordinary verdict for it is
	// ignored.
	if r == nil && m.Flags.Has(wire.Withdrawn) {
		a.closeAsk(ask)
	}
	if r == nil || len(m.Items) != len(ask.items) {
		return
	}
	a.stats.RoundTrips++
	a.stats.RoundTripTime += a.now.Sub(ask.lastSent)
	if ask.probeOf != nil {
		a.onProbeVerdict(ask, m)
		return
	}
	if isLook(r.Charges) {
		a.onLookVerdict(ask, m)
		return
	}
	decision := a.readVerdict(ask, m)
	a.notePayment(ask, m)
	for i, ks := range r.keys {
		if r.acquired[i] && decision.Outcome == quota.Admitted && r.Charges[i].Quota.Measure != quota.Slots {
			a.lockShard(ks.shard)
			if ks.nodeBucket != nil {
				a.takeReserved(r.Charges, i, ks)
			}
		}
	}
	a.unreserve(r)
	a.noteLedgerWait(ask, m)
	r.ask = nil
	a.closeAsk(ask)
	if decision.Outcome == quota.Admitted {
		a.admitWhenDue(r)
	} else {
		a.finish(r, decision)
	}
}

// takeReserved debits a charge that had reserved its tokens in a node bucket. A shadow quota makes no request
// wait for the reservations of others, so its bucket may have run out meanwhile, and is checked again.
func (a *Agent) takeReserved(charges []quota.Charge, i int, ks *keyState) {
	if charges[i].Quota.Shadow {
		var result localResult
		result.checkNodeBucket(charges, i, ks, a.now)
	}
	if !charges[i].Refused {
		ks.nodeBucket.take(&charges[i], a.now)
	}
}

// readVerdict copies the ledger's answers into the request's charges, caches the refusals, and returns the
// decision.
func (a *Agent) readVerdict(ask *pendingAsk, m *wire.Message) quota.Decision {
	charges := ask.request.Charges
	var result localResult
	for n, answer := range m.Items {
		i := ask.charges[n]
		charge := &charges[i]
		charge.Remaining = max(0, answer.Remaining)
		charge.Reset = answer.Reset
		if !answer.Flags.Has(wire.Refused) {
			if !m.Flags.Has(wire.Refused) {
				a.dropOutdatedRefusal(ask.request.keys[i], charge.Cost)
				a.dropOutdatedProbes(charge)
			}
			// The request is also charged to a node bucket. If that refuses the next request, no Ask is
			// sent, so keep this bucket's wait as a predicted refusal for Retry-After.
			if answer.Wait > 0 && slices.Contains(ask.request.acquired, true) {
				a.cacheRefusal(charge, answer, ask.lastSent)
			}
			continue
		}
		outcome := limitedOrBlocked(answer.BlockedFor > 0)
		wait := max(answer.Wait, answer.BlockedFor)
		if answer.Flags.Has(wire.TooCostly) {
			outcome = quota.TooCostly
			wait = 0
		} else if answer.Flags.Has(wire.NoRoom) {
			outcome = quota.Unavailable
			wait = noRoomWait
		}
		if answer.Flags.Has(wire.Attempt) {
			outcome = quota.Busy
		}
		result.refuse(charges, i, outcome, wait)
		// The ledger refused for a quota that is a shadow in this node's version. The ledger's version
		// decides.
		if m.Flags.Has(wire.Refused) && result.status != statusRefused {
			result.decision = quota.Decision{Outcome: outcome, By: i, RetryAfter: wait}
		}
		charge.BlockStarted = answer.Flags.Has(wire.BlockStarted)
		setBlocked(charge, answer.BlockedFor)
		if !(m.Flags | answer.Flags).Has(wire.NoCache) {
			a.cacheRefusal(charge, answer, ask.lastSent)
		}
	}
	if !m.Flags.Has(wire.Refused) {
		return quota.Decision{}
	}
	a.noteRefusedByLedger(charges)
	return result.decision
}
