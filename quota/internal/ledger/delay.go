package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Asks from far nodes reach the ledger later than those from near ones, so requests that kept to a limit can
// arrive closer together than it allows. The ledger therefore does not refuse an ask whose tokens will have
// refilled within the most by which an ask can be late. It debits the bucket into debt, and holds the verdict
// until the debt is repaid. No window of time gains a token by that.

const (
	// minRoundTrip is the round trip below which the network counts as having no delay.
	minRoundTrip = time.Millisecond
	// maxLateness bounds the time for which a verdict is held, so that its node does not time out.
	maxLateness = 250 * time.Millisecond
	// roundTripSamples is the number of measurements of which the shortest counts. A busy node makes some
	// of them long, and that must not turn the refusals of a fast network into waits.
	roundTripSamples = 5
)

// roundTrips measures the delay to one node, from a Welcome to its Synced and then from each empty Poll to
// its Polled.
type roundTrips struct {
	// sentAt is when the message that awaits its answer was sent, or zero.
	sentAt bucket.Time
	// round is the ID of the last Poll.
	round uint64
	// samples holds the latest measurements, the oldest first.
	samples  []time.Duration
	shortest time.Duration
}

func (r *roundTrips) answered(now bucket.Time) {
	if r.sentAt == 0 {
		return
	}
	if len(r.samples) == roundTripSamples {
		r.samples = slices.Delete(r.samples, 0, 1)
	}
	r.samples = append(r.samples, now.Sub(r.sentAt))
	r.sentAt = 0
	r.shortest = slices.Min(r.samples)
}

// measureRoundTrip sends a Poll that names no key, which a node of any release answers at once.
func (l *Ledger) measureRoundTrip(s *session) {
	if s.synced && s.roundTrips.sentAt == 0 && l.sessions.Len() > 1 {
		s.roundTrips.sentAt = l.now
		s.roundTrips.round = l.nextSerial()
		l.send(s, wire.Message{Kind: wire.Poll, ID: s.roundTrips.round})
	}
}

// lateness returns the most by which an ask is decided after its request arrived, in a healthy cluster.
// That is its way here and one wait for a recall or for the lease, so under two round trips.
func (l *Ledger) lateness() time.Duration {
	var longest time.Duration
	for _, s := range l.sessions.All() {
		longest = max(longest, s.roundTrips.shortest)
	}
	if longest < minRoundTrip || l.sessions.Len() == 1 {
		return 0
	}
	return min(2*longest, maxLateness)
}

// refillsInTime reports whether a bucket that is short of cost may admit it late. A shadow quota may
// not, since it holds no request back.
func (l *Ledger) refillsInTime(e *bucketView, cost int64) bool {
	return e.shape.Rolling() && !e.account.Shadow && e.shape.Wait(e.state, max(cost, 1), l.wall()) <= l.lateness()
}

// verdictDue returns when the buckets of the ask being decided will hold its tokens. Call it before they are
// debited.
func (l *Ledger) verdictDue(items []wire.Item) bucket.Time {
	var wait time.Duration
	for i := range l.entries {
		if e := &l.entries[i]; e.account != nil && !e.account.Shadow && !l.answers[i].Flags.Has(wire.Queue) {
			wait = max(wait, e.shape.Wait(e.state, max(items[i].Amount, 1), l.wall()))
		}
	}
	return l.now.Add(wait)
}

// repeatedVerdictDue is verdictDue for an ask that was charged already. Its first verdict may still have been
// held when its session ended, so this one waits for the buckets to be out of debt.
func (l *Ledger) repeatedVerdictDue() bucket.Time {
	var wait time.Duration
	for i := range l.entries {
		if e := &l.entries[i]; e.account != nil && !e.account.Shadow && e.shape.Rolling() {
			wait = max(wait, e.shape.Wait(e.state, 0, l.wall()))
		}
	}
	return l.now.Add(min(wait, maxLateness))
}

// sendWhenDue sends a reply now, or holds it until it is due.
func (l *Ledger) sendWhenDue(reply deferredReply) {
	if reply.due <= l.now {
		l.send(reply.to, reply.message)
		return
	}
	held := reply
	held.message.Items = slices.Clone(reply.message.Items)
	l.heldReplies = append(l.heldReplies, held)
}

func (l *Ledger) sendDueReplies() {
	l.heldReplies = slices.DeleteFunc(l.heldReplies, func(reply deferredReply) bool {
		if reply.due <= l.now {
			l.send(reply.to, reply.message)
		}
		return reply.due <= l.now
	})
}
