package limiter

import (
	"context"
	"runtime"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// namedOnly is the Limit of a call that needs no walk over the quota's keys.
const namedOnly = -1

// RecallGrants returns once the leader has taken back the unused tokens that nodes held of a quota.
func (l *Limiter) RecallGrants(ctx context.Context, d *quota.Definition) error {
	return l.call(ctx, &accounts.Call{Quota: d, Limit: namedOnly})
}

// Statement captures a period of a quota from this node's copy of the accounts. No period means the current
// one. Its error wraps billing.ErrPeriod.
func (l *Limiter) Statement(d *quota.Definition, period string) (statement billing.Statement, err error) {
	l.ledger.do(func(ledger *accounts.Ledger) { statement, err = ledger.Statement(d, period, l.clock.now()) })
	return statement, err
}

// CurrentPeriod returns the period of a quota that holds the time of day. It is zero if the quota has none.
func (l *Limiter) CurrentPeriod(d *quota.Definition) (period billing.Period) {
	l.ledger.do(func(ledger *accounts.Ledger) { period = ledger.CurrentPeriod(d, l.clock.now()) })
	return period
}

// Pause lets requests go first. Long work on a Statement calls it about once a millisecond.
func (l *Limiter) Pause() {
	if l.paced {
		pace.Wait(pace.Handshake)
	}
	runtime.Gosched()
}

// WholeName returns the text that a bucket's key abbreviates, or "" if this node's copy of the accounts has none.
func (l *Limiter) WholeName(d *quota.Definition, key quota.Key) (name string) {
	l.ledger.do(func(ledger *accounts.Ledger) { name = ledger.WholeName(d.ID, key) })
	return name
}

// Used asks the leader for one bucket, and returns what it lacks and the time until it is full. It spends nothing.
func (l *Limiter) Used(ctx context.Context, d *quota.Definition, key quota.Key) (used int64, reset time.Duration, err error) {
	usage, err := l.Usage(ctx, d, []quota.Key{key}, namedOnly)
	if err != nil || len(usage.Keys) == 0 {
		return 0, 0, err
	}
	row := usage.Keys[0]
	return row.Limit - row.Remaining, row.Reset, nil
}

// alertLoop hands out the alerts, outside the ledger's lock.
func (l *Limiter) alertLoop() {
	for l.ledger.alertsDue.await(l.ctx) {
		var alerts []billing.Alert
		l.ledger.do(func(ledger *accounts.Ledger) { alerts = ledger.TakeAlerts() })
		if l.onAlerts != nil && len(alerts) > 0 {
			l.onAlerts(alerts)
		}
		// A flood of alerts must not hold the lock for long.
		const alertsPerLock = 256
		for len(alerts) > 0 {
			part := alerts[:min(len(alerts), alertsPerLock)]
			alerts = alerts[len(part):]
			l.ledger.do(func(ledger *accounts.Ledger) { ledger.AlertsWritten(part, len(alerts) == 0, l.clock.now()) })
		}
	}
}
