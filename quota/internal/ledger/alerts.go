package ledger

import (
	"cmp"
	"math"
	"slices"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
)

// A key's entry in the book says which thresholds it has reached in this period. An alert is given out only
// when that entry is committed. The entry marks it as unwritten until the driver has it in the audit log, and
// a new leader gives out those that are still marked. So none is lost, and only a leader's loss repeats one.

// maxAlerts bounds the alerts that wait for their commit or for TakeAlerts. At that number no more are
// raised, so they come with the key's next request.
const maxAlerts = 1 << 16

// alertState is the alerts on their way from the leader to its audit log.
type alertState struct {
	raised []raisedAlert
	// due holds those that are committed.
	due []billing.Alert
	// writingAlerts is set from TakeAlerts until AlertsWritten.
	writingAlerts bool
}

type raisedAlert struct {
	billing.Alert
	// checkpoint is the ID of the first checkpoint that holds its entry. If that fails, the next holds it too.
	checkpoint uint64
}

// checkThresholds raises an alert for each threshold that e's bucket has newly reached. The tokens of open
// grants are not counted, since they may come back.
func (l *Ledger) checkThresholds(e *bucketView) {
	if e.account == nil || len(e.account.AlertAt) == 0 || !l.hasBook(e.account) {
		return
	}
	used := bucket.Used(e.state) - l.grants.Get(e.ref).totalTokens()
	if !reached(used, e.account.AlertAt[0], e.shape.Burst) {
		return
	}
	ref := store.EntryRef{Ref: e.ref, Period: bucket.PeriodAt(e.account.Rule, e.state.At)}
	entry := l.store.Entry(ref)
	if ref.Period.Kind == quota.Total && entry.Limit < e.shape.Burst {
		// No new period ever comes, so a balance that was topped up starts afresh.
		entry.Alerted = 0
	}
	for _, threshold := range e.account.AlertAt {
		if threshold <= entry.Alerted || !reached(used, threshold, e.shape.Burst) || len(l.raised)+len(l.due) >= maxAlerts {
			continue
		}
		entry.Alerted = threshold
		if entry.Unwritten == 0 || threshold < entry.Unwritten {
			entry.Unwritten = threshold
		}
		entry.Limit = e.shape.Burst
		l.putEntry(ref, entry)
		row := billing.Row{Key: e.ref.Key, Name: e.account.WholeName(e.ref.Key), Used: used, Limit: e.shape.Burst}
		alert := billing.Alert{Quota: e.account.Definition, Period: ref.Period, Threshold: threshold, Row: row}
		l.raised = append(l.raised, raisedAlert{alert, l.lastCheckpointID + 1})
	}
}

func reached(used int64, threshold float64, limit int64) bool {
	// An error in the last bits must not turn 0.07 of 100 into more than 7.
	const roundingGuard = 1 - 1e-15
	return used > 0 && float64(used) >= math.Ceil(threshold*float64(limit)*roundingGuard)
}

// commitAlerts takes the ID of one of this term's checkpoints that was committed.
func (l *Ledger) commitAlerts(id uint64) {
	count := 0
	for count < len(l.raised) && l.raised[count].checkpoint <= id {
		l.due = append(l.due, l.raised[count].Alert)
		count++
	}
	l.raised = slices.Delete(l.raised, 0, count)
}

// resumeAlerts makes those alerts due that an earlier leader has committed, and may not have written.
func (l *Ledger) resumeAlerts() {
	for _, ref := range l.store.UnwrittenAlerts() {
		d := l.quotas.ByID(ref.Quota)
		if d == nil {
			continue
		}
		entry := l.store.Entry(ref)
		alert := billing.Alert{Quota: d, Period: ref.Period, Row: l.alertRow(ref, entry), Resumed: true}
		// The quota may have other thresholds by now, so the highest comes from the entry.
		for _, threshold := range d.AlertAt {
			if entry.Unwritten <= threshold && threshold < entry.Alerted {
				alert.Threshold = threshold
				l.due = append(l.due, alert)
			}
		}
		alert.Threshold = entry.Alerted
		l.due = append(l.due, alert)
	}
}

// alertRow returns what the key of an entry has used in its period, whether or not its bucket is closed.
func (l *Ledger) alertRow(ref store.EntryRef, entry store.Entry) billing.Row {
	row := billing.Row{Key: ref.Key, Name: cmp.Or(entry.Name, l.store.WholeName(ref.Quota, ref.Key)), Used: entry.Used, Limit: entry.Limit}
	if account := l.store.Account(ref.Quota); account != nil {
		if state, found := account.Get(ref.Key); found && bucket.PeriodAt(account.Rule, state.At).Name == ref.Period.Name {
			row.Used += bucket.Used(state)
		}
	}
	return row
}

// HasAlerts reports whether TakeAlerts would return any.
func (l *Ledger) HasAlerts() bool { return len(l.due) > 0 }

// TakeAlerts returns the alerts that were committed since the last call. The driver must write them to the
// audit log, and then call AlertsWritten.
func (l *Ledger) TakeAlerts() []billing.Alert {
	alerts := l.due
	l.due = nil
	l.writingAlerts = len(alerts) > 0
	return alerts
}

// AlertsWritten records that no later leader need give these alerts out. They may come in parts, in their
// order; last says that the part ends those of one TakeAlerts.
func (l *Ledger) AlertsWritten(alerts []billing.Alert, last bool, now bucket.Time) {
	l.advanceClock(now)
	if l.term == 0 {
		return
	}
	l.writingAlerts = !last
	for _, alert := range alerts {
		ref := store.EntryRef{Ref: bucket.Ref{Quota: alert.Quota.ID, Key: alert.Key}, Period: alert.Period}
		entry := l.store.Entry(ref)
		toppedUp := ref.Period.Kind == quota.Total && alert.Limit != entry.Limit
		if entry.Unwritten == 0 || alert.Threshold < entry.Unwritten || toppedUp {
			continue
		}
		entry.Unwritten = 0
		if alert.Threshold < entry.Alerted {
			entry.Unwritten = math.Nextafter(alert.Threshold, entry.Alerted)
		}
		l.putEntry(ref, entry)
		// Until this is committed, the loss of the leader repeats the alert.
		l.urgent = true
	}
}
