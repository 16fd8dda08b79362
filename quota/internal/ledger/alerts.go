package ledger

import (
	"math"
	"slices"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
)

// A key's entry in the book says which thresholds it has reached in this period. An alert is given out only
// by the ledger that raised it, and only when it sees that entry in the log. So no later leader repeats it.

// maxAlerts bounds the alerts that wait for their commit or for TakeAlerts. At that number no more are
// raised, so they come with the key's next request.
const maxAlerts = 1 << 16

// alertState outlasts a term, since a deposed leader's last checkpoint may yet be committed.
type alertState struct {
	raised []raisedAlert
	// due holds those that are committed.
	due []billing.Alert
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

// commitAlerts takes the ID of a checkpoint that was committed.
func (l *Ledger) commitAlerts(id uint64) {
	if len(l.raised) == 0 {
		return
	}
	if id < l.firstCheckpointID || id > l.lastCheckpointID {
		// The checkpoint is a later leader's, so the rest of this ledger's never will be committed.
		l.raised = nil
		return
	}
	count := 0
	for count < len(l.raised) && l.raised[count].checkpoint <= id {
		l.due = append(l.due, l.raised[count].Alert)
		count++
	}
	l.raised = slices.Delete(l.raised, 0, count)
}

// HasAlerts reports whether TakeAlerts would return any.
func (l *Ledger) HasAlerts() bool { return len(l.due) > 0 }

// TakeAlerts returns the alerts that were committed since the last call.
func (l *Ledger) TakeAlerts() []billing.Alert {
	alerts := l.due
	l.due = nil
	return alerts
}
