package limiter

import (
	"context"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// maxSpend caps an amount that a backend reported, so that sums of them cannot overflow.
const maxSpend = 1 << 60

// waiter is a request that cannot be decided at once.
type waiter struct {
	accounts.Request
	done signal
}

// Admit decides all the charges of one request together.
func (l *Limiter) Admit(ctx context.Context, charges []quota.Charge) quota.Decision {
	decision, _ := l.AdmitReportingWait(ctx, charges)
	return decision
}

// AdmitReportingWait is Admit. waited says that the request had to go to the ledger or to a queue.
func (l *Limiter) AdmitReportingWait(ctx context.Context, charges []quota.Charge) (decision quota.Decision, waited bool) {
	decision, waited = l.decide(ctx, charges)
	l.countActivity(charges, decision.Outcome)
	return decision, waited
}

func (l *Limiter) decide(ctx context.Context, charges []quota.Charge) (_ quota.Decision, waited bool) {
	if len(charges) == 0 {
		return quota.Decision{}, false
	}
	now := l.clock.now()
	if decision, decided := l.agent.TryAdmit(charges, now); decided {
		return decision, false
	}
	w, _ := l.waiters.Get().(*waiter)
	if w == nil {
		w = &waiter{done: newSignal()}
		w.Done = w.done.raise
	}
	defer l.waiters.Put(w)
	// The copy lets the caller keep its charges on the stack.
	w.Charges = append(w.Charges[:0], charges...)
	l.agent.Begin(&w.Request, now)
	l.wait(ctx, w)
	copy(charges, w.Charges)
	return w.Decision, true
}

func (l *Limiter) wait(ctx context.Context, w *waiter) {
	select {
	case <-w.done:
		return
	default:
	}
	select {
	case <-w.done:
		if l.paced {
			pace.Wait(pace.Request)
		}
	case <-ctx.Done():
		l.agent.Cancel(&w.Request, l.clock.now())
		<-w.done
	}
}

// Release frees the slots of an admitted request. Pass the charges as Admit left them.
func (l *Limiter) Release(charges []quota.Charge) {
	for i := range charges {
		if charge := &charges[i]; charge.Quota.Measure == quota.Slots && !charge.Refused && !l.agent.TryRelease(charge) {
			l.agent.Release(charge, l.clock.now())
		}
	}
}

// Sample tells the adaptive limit of an admitted charge how its backend answered. It never blocks.
func (l *Limiter) Sample(charge *quota.Charge, sample adaptive.Sample) {
	l.agent.Sample(charge, sample, l.clock.now())
}

// Settle replaces what a reservation has paid by cost. It never blocks, and may be called again.
func (l *Limiter) Settle(r *quota.Reservation, cost int64) { l.agent.Settle(r, cost, l.clock.now()) }

// Spend charges an amount known only afterwards, or refunds a negative one in full. It never blocks.
func (l *Limiter) Spend(d *quota.Definition, key quota.Key, amount int64) {
	if amount == 0 {
		return
	}
	now := l.clock.now()
	amount = min(max(amount, -maxSpend), maxSpend)
	if !l.agent.TrySpend(d, key, amount, now) {
		l.agent.Spend(d, key, amount, now)
	}
}
