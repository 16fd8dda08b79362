package agent

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A look reads buckets and changes none. It uses neither grants nor cached refusals, whose balances are
// old. For a shared bucket it asks the ledger as a probe does, for more than any bucket holds.

func isLook(charges []quota.Charge) bool { return len(charges) > 0 && charges[0].Terms == quota.Look }

// advanceLook reads the buckets that this node keeps, and asks the ledger for the others.
func (a *Agent) advanceLook(r *Request, onShare bool) {
	if a.openAsks >= maxAsks {
		a.finishUnavailable(r)
		return
	}
	r.Decision = quota.Decision{}
	var ask *pendingAsk
	for i, ks := range r.keys {
		switch charge := &r.Charges[i]; {
		case ks != nil && ks.nodeBucket != nil:
			r.showState(i, ks.nodeBucket.shape, ks.nodeBucket.read(a.now), a.now)
		case ks != nil && onShare && ks.share != nil:
			r.showState(i, ks.share.shape, ks.share.read(a.now), a.now)
		default:
			if ask == nil {
				ask = a.newAsk(r)
			}
			ask.items = append(ask.items, wire.Item{Ref: refOf(charge), Revision: a.currentRevision(charge), Amount: math.MaxInt64})
			ask.charges = append(ask.charges, i)
		}
	}
	if ask == nil {
		a.finish(r, r.Decision)
		return
	}
	a.startAnswerTimer(r, a.needsLedger(r))
	a.sendAsk(ask)
}

func (a *Agent) onLookVerdict(ask *pendingAsk, m *wire.Message) {
	r := ask.request
	for n, answer := range m.Items {
		r.show(ask.charges[n], answer.Remaining, answer.Reset, answer.BlockedFor)
	}
	r.ask = nil
	a.closeAsk(ask)
	a.finish(r, r.Decision)
}

func (r *Request) showState(i int, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	r.show(i, shape.Remaining(state), shape.Reset(state, now), state.BlockedFor(now))
}

// show fills in charge i of a look, and keeps the longest block in r.Decision.
func (r *Request) show(i int, remaining int64, reset, blockedFor time.Duration) {
	charge := &r.Charges[i]
	charge.Remaining = remaining
	charge.Reset = reset
	charge.Refused = blockedFor > 0
	if blockedFor > r.Decision.RetryAfter {
		r.Decision = quota.Decision{Outcome: quota.Blocked, By: i, RetryAfter: blockedFor}
	}
}
