package ledger

import (
	"time"

	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// housekeepingInterval is the time between a stored checkpoint and one that is stored only for
	// housekeeping.
	housekeepingInterval = 30 * time.Second
	// housekeepingKeys is the number of buckets that followers could drop, at which it does not wait so long.
	housekeepingKeys = 64
)

// housekeepingDue reports whether a checkpoint must be stored although no bucket has changed.
func (l *Ledger) housekeepingDue() bool {
	return l.needsHousekeeping && (l.now.Sub(l.storedAt) >= housekeepingInterval || l.storedKeys-l.store.Len() >= housekeepingKeys)
}

// canRenew reports whether the next checkpoint may be a renewal. Every change that needs a checkpoint is
// then in the log already, so the replies that wait need only the proof that this node still leads.
func (l *Ledger) canRenew() bool {
	return l.next.changes.Len() == 0 && !l.next.mustStore && !l.yielding() && !l.housekeepingDue()
}

// Renewing reports whether the last Checkpoint is a renewal, which holds nothing that must be stored. The
// driver may then leave it out of the log. It must instead learn that a majority of voters, asked after
// Checkpoint returned, know of no later term, and report that to Committed.
func (l *Ledger) Renewing() bool { return l.inFlight != nil && l.inFlight.renewal }

// settleSpends has cut confirm the spends that s has not heard of. In a renewal these are all of buckets
// that need no checkpoint. They must be settled nonetheless, or the node would keep them and have the next
// leader charge them again.
func (l *Ledger) settleSpends(cut *pendingCheckpoint, s *session) {
	if last := l.receipt(s).Spend; last > s.settled {
		cut.replies = append(cut.replies, deferredReply{to: s, message: wire.Message{Kind: wire.Settled, ID: last}})
	}
}
