package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// An ordinary grant is small because a bucket that is full loses refill, and one that is debited early does
// not. A bucket that cannot become full while the grant is open gains nothing from an early debit, so its
// grants may be of any size and it stays exact. These are bulk grants. Their limit is only to bound what
// stays spent if a node fails before its Return.

const (
	// maxOpenBulkGrants is how many of the largest bulk grants the open grants of a bucket may add up to.
	maxOpenBulkGrants = 4
	// bulkReturnWait is how long after a bulk grant was made its Return is awaited. A refusal that came too
	// soon could tell the client to wait for the rest of the day.
	bulkReturnWait = 500 * time.Millisecond
)

// bulkRoom returns the most tokens that a new bulk grant of e's bucket may hold.
func (l *Ledger) bulkRoom(e *bucketView, want wire.Item, grants *openGrants) int64 {
	largest := bucket.MaxBulkGrant(e.account.Definition, e.ref.Key)
	// Any token admits a zero-cost charge, so a node whose costs are known only later gets no bulk grant.
	if largest == 0 || want.Flags.Has(wire.Permit) {
		return 0
	}
	granted := grants.totalTokens()
	if e.shape.Rolling() && e.shape.Advance(e.state.Plus(-granted), l.wall().Add(grantReturnTimeout)).Idle() {
		return 0
	}
	// Half of what is free is left for the next renewal, since a node that gets nothing asks for every request.
	return min(largest, (maxOpenBulkGrants*largest-granted+1)/2)
}

// recallThenReport answers a Usage once the bulk grants of its keys are back, or they would show as spent.
func (l *Ledger) recallThenReport(s *session, m *wire.Message) {
	for ref, grants := range l.grants.All() {
		if ref.Quota == m.First().Quota && m.Covers(ref.Key) && grants.hasBulk() {
			l.recall(ref, grants)
		}
	}
	l.waitingUsage = append(l.waitingUsage, l.newPendingCall(s, m))
	l.retryUsage()
}

func (l *Ledger) retryUsage() {
	l.waitingUsage = slices.DeleteFunc(l.waitingUsage, func(u pendingCall) bool {
		if l.awaitsBulkGrants(&u) {
			return false
		}
		l.onUsage(u.caller, &u.call)
		return true
	})
}

// awaitsBulkGrants reports whether a bulk grant from before the call may still come back.
func (l *Ledger) awaitsBulkGrants(u *pendingCall) bool {
	awaited := func(g grant) bool { return g.bulk && g.recalled && g.madeAt <= u.since && l.now < g.awaitUntil }
	for ref, grants := range l.grants.All() {
		if ref.Quota == u.call.First().Quota && slices.ContainsFunc(grants.list, awaited) {
			return true
		}
	}
	return false
}

func (o *openGrants) hasBulk() bool {
	return slices.ContainsFunc(o.list, func(g grant) bool { return g.bulk })
}
