package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// askTimeout is how long an ask may wait here before it is dropped unanswered. No node waits that
	// long.
	askTimeout = 3 * time.Second
	// maxPaid bounds a receipt. Beyond it, an ask repeated to a new leader may be charged twice.
	maxPaid = 1 << 16
)

// waitingAsk is an ask that cannot be decided yet. It waits for the lease, for recalled grants, or for a
// newer version of the quotas.
type waitingAsk struct {
	from  *session
	ask   wire.Message
	since bucket.Time
}

// scratch holds the buffers of decide. entries[i] and answers[i] belong to item i of the ask that is being
// decided.
type scratch struct {
	entries []bucketView
	answers []wire.Item
}

// bucketView is one bucket, refilled up to now. Its account is nil if the quota is unknown or deleted, and such
// a charge passes.
type bucketView struct {
	ref     bucket.Ref
	account *store.Account
	shape   *bucket.Shape
	state   bucket.State
	// noRoom says that the bucket is new, and max_keys or its tenant's bound is reached. It is set only for a quota with a period.
	noRoom bool
	// queueTimeout is how long an ask may wait for the bucket's tokens: see lines.go.
	queueTimeout time.Duration
}

func (e *bucketView) remaining() int64 { return e.shape.Remaining(e.state) }

func (e *bucketView) strict() bool {
	return e.account != nil && e.account.Consistency == quota.Strict && !e.account.Shadow
}

// read returns ref's bucket or, if that is new and there is no room for it, the quota's overflow bucket.
// A quota with a period has no overflow bucket, since its counts are billed.
func (l *Ledger) read(ref bucket.Ref) bucketView {
	d := l.enforced(ref.Quota)
	if d == nil || d.Measure == quota.Slots {
		return bucketView{ref: ref}
	}
	account := l.store.Open(d, l.wall())
	stored, found := account.Get(ref.Key)
	l.closeBucket(account, ref.Key, stored)
	noRoom := !found && !l.makeRoom(account)
	if noRoom {
		l.overflowed++
	}
	if noRoom && d.Period == quota.Rolling {
		noRoom = false
		ref.Key = bucket.Overflow()
		stored, _ = account.Get(ref.Key)
	}
	shape := account.Shape(ref.Key)
	e := bucketView{ref: ref, account: account, shape: shape, state: shape.Advance(stored, l.wall()), noRoom: noRoom, queueTimeout: d.QueueTimeout}
	if stored.At > e.state.At {
		// A leader whose clock was ahead wrote this state. Store it with this node's time, or it would not
		// refill until this clock had caught up.
		l.put(&e, e.state)
	}
	return e
}

func (l *Ledger) onAsk(s *session, m *wire.Message) {
	switch {
	case m.Flags.Has(wire.Withdrawn):
		l.withdrawAsk(s, m)
	case !l.decide(s, m):
		ask := *m
		ask.Items = slices.Clone(m.Items)
		l.waitingAsks = append(l.waitingAsks, waitingAsk{s, ask, l.now})
	}
}

func (l *Ledger) retryAsks() {
	l.retryDue = false
	l.waitingAsks = slices.DeleteFunc(l.waitingAsks, func(h waitingAsk) bool {
		return h.from.ended || l.now.Sub(h.since) > l.multiplier.Scale(askTimeout) || l.decide(h.from, &h.ask)
	})
}

// lacksQuotaVersion reports whether the sender has a revision of one of m's quotas that this node has not
// applied yet.
func (l *Ledger) lacksQuotaVersion(m *wire.Message) bool {
	return uint64(m.N) > l.version && slices.ContainsFunc(m.Items, func(item wire.Item) bool {
		d := l.quotas.ByID(item.Quota)
		return d == nil || bucket.RevisionOf(d, item.Key) != item.Revision
	})
}

// decide answers an ask, or returns false if it must wait. A Resent ask that the node's receipt lists as
// paid is admitted without a second charge.
func (l *Ledger) decide(s *session, m *wire.Message) bool {
	if !l.mayDecide() || l.lacksQuotaVersion(m) {
		return false
	}
	l.entries = l.entries[:0]
	l.answers = l.answers[:0]
	for _, item := range m.Items {
		l.entries = append(l.entries, l.read(item.Ref))
		l.answers = append(l.answers, wire.Item{})
	}
	verdict := wire.Message{Kind: wire.Verdict, ID: m.ID, N: l.paymentTime(m.Span), Items: l.answers}
	reply := deferredReply{to: s}
	if paid := m.Flags.Has(wire.Resent) && slices.Contains(l.receipt(s).Paid, m.ID); !paid {
		refused, awaitingGrants := l.checkBuckets(m.Items)
		// Wait for the recalled grants, unless another bucket refuses the ask anyway.
		if awaitingGrants && !refused {
			return false
		}
		refused = refused || !l.beginAttempts(s, m)
		if !refused {
			reply.due = l.verdictDue(m.Items)
			verdict.Span = l.joinLines(s, m)
		}
		l.expectRefunds(m.Items)
		l.charge(s, m, refused)
		verdict.N = l.paymentTime(0)
		verdict.Flags = wire.Refused.If(refused)
	} else {
		reply.due = l.repeatedVerdictDue()
		verdict.Span = l.repeatedWait()
	}
	strict := false
	for i := range l.entries {
		l.fillAnswer(&l.entries[i], m.Items[i].Amount, &l.answers[i])
		l.discountGrants(l.entries[i], m.Items[i].Amount, &l.answers[i])
		l.checkThresholds(&l.entries[i])
		strict = strict || l.entries[i].strict()
	}
	reply.message = verdict
	if strict {
		l.sendAfterCommit(reply)
	} else {
		l.sendWhenDue(reply)
	}
	return true
}

// checkBuckets sets the flags of the answers whose buckets refuse, and takes nothing. A bucket that is
// short while it has open grants does not refuse yet: it recalls them and sets awaitingGrants. So does a
// bucket whose last tokens the ask would take while a node has a permit. Nor does a bucket refuse that
// will refill in time: see delay.go and lines.go.
func (l *Ledger) checkBuckets(items []wire.Item) (refused, awaitingGrants bool) {
	for i := range l.entries {
		e := &l.entries[i]
		cost := items[i].Amount
		if e.account == nil {
			continue
		}
		grants := l.grants.Get(e.ref)
		short := e.remaining() < max(cost, 1)
		switch {
		case cost > e.shape.Burst:
			l.answers[i].Flags = wire.Refused | wire.TooCostly | wire.NoCache
		case e.noRoom:
			l.answers[i].Flags = wire.Refused | wire.NoCache | wire.NoRoom.At(l.level)
		case e.state.BlockedUntil != 0:
			l.answers[i].Flags = wire.Refused
		case grants != nil && (short || (e.remaining() == cost && grants.hasPermit())) && l.recall(e.ref, grants):
			awaitingGrants = true
		case short && l.mayWaitInLine(e, cost):
			l.answers[i].Flags = wire.Queue
		case short && !l.refillsInTime(e, cost):
			// If a node has not answered the recall, its tokens may still come back. NoCache then keeps
			// the refusal from being cached, and from starting a block.
			l.answers[i].Flags = wire.Refused | wire.NoCache.If(grants.totalTokens() > 0)
		}
		refused = refused || (l.answers[i].Flags.Has(wire.Refused) && !e.account.Shadow)
	}
	return refused, awaitingGrants
}

// charge starts the blocks of the buckets that refuse and, unless the ask is refused, debits the others.
func (l *Ledger) charge(s *session, m *wire.Message, refused bool) {
	paid := false
	for i := range l.entries {
		e := &l.entries[i]
		answer := &l.answers[i]
		switch {
		case e.account == nil:
		// Only a plain refusal starts a block, not one with NoCache or TooCostly.
		case answer.Flags == wire.Refused:
			if e.account.BlockInterval > 0 && e.state.BlockedUntil == 0 && e.ref.Key != bucket.Overflow() {
				blocked := e.state
				blocked.BlockedUntil = l.wall().Add(e.account.BlockInterval)
				l.put(e, blocked)
				answer.Flags |= wire.BlockStarted
			}
		case !refused && !answer.Flags.Has(wire.Refused) && m.Items[i].Amount > 0:
			l.put(e, e.state.Plus(m.Items[i].Amount))
			paid = true
		}
	}
	if !paid {
		return
	}
	if receipt := l.receipt(s); len(receipt.Paid) < maxPaid {
		receipt.Paid = append(receipt.Paid, m.ID)
		s.receiptChanged = true
	}
	if len(s.payments) < maxPaid {
		s.payments = append(s.payments, payment{m.ID, l.wall()})
	}
}

func (l *Ledger) fillAnswer(e *bucketView, cost int64, answer *wire.Item) {
	if e.account == nil {
		return
	}
	answer.Revision = e.revision()
	answer.Remaining = e.remaining()
	answer.Reset = e.shape.Reset(e.state, l.wall())
	answer.Wait = e.shape.Wait(e.state, max(cost, 1), l.wall())
	answer.BlockedFor = e.state.BlockedFor(l.wall())
	answer.Flags |= wire.NoCache.If(e.ref.Key == bucket.Overflow())
}

// withdrawAsk drops an ask whose request stopped waiting, and refunds it if it was paid.
func (l *Ledger) withdrawAsk(s *session, m *wire.Message) {
	l.waitingAsks = slices.DeleteFunc(l.waitingAsks, func(h waitingAsk) bool { return h.from == s && h.ask.ID == m.ID })
	l.endAttempts(s, m)
	l.leaveLines(s, m.ID)
	receipt := l.receipt(s)
	if at := slices.Index(receipt.Paid, m.ID); at >= 0 {
		receipt.Paid = slices.Delete(receipt.Paid, at, at+1)
		s.receiptChanged = true
		paidAt := s.paidAt(m, l.wall())
		for _, item := range m.Items {
			// If the bucket has refilled or was reset since the ask, a refund could give the same tokens back twice.
			e := l.read(item.Ref)
			if e.account != nil && !e.account.Shadow && !e.shape.Refilled(paidAt, l.wall()) && !l.resets.Since(item.Ref, paidAt) {
				l.refund(&e, item.Amount)
			}
			if e.account != nil && !e.account.Shadow && !l.resets.Since(item.Ref, paidAt) {
				l.refundClosed(&e, item.Amount, paidAt)
			}
		}
	}
	// The node resends the withdrawal in each new session until it gets this reply, so the refund survives
	// a leader that dies before committing it. No request waits for the reply, so the checkpoint is not
	// urgent.
	l.next.replies = append(l.next.replies, deferredReply{to: s, message: wire.Message{Kind: wire.Verdict, Flags: wire.Withdrawn, ID: m.ID}})
	l.warmUntil = l.now.Add(leaseIdleTimeout)
}

// sendForget tells every node to drop its cached refusals of one key, or of all the keys of ref's quota.
// It also marks the deferred verdicts NoCache, because they will arrive after the Forget.
func (l *Ledger) sendForget(ref bucket.Ref, all bool) {
	for _, s := range l.sessions.All() {
		l.send(s, wire.Message{Kind: wire.Forget, Flags: wire.All.If(all), Items: []wire.Item{{Ref: ref}}})
	}
	for _, p := range [...]*pendingCheckpoint{l.inFlight, &l.next} {
		for i := 0; p != nil && i < len(p.replies); i++ {
			p.replies[i].message.Flags |= wire.NoCache
		}
	}
	for i := range l.heldReplies {
		l.heldReplies[i].message.Flags |= wire.NoCache
	}
}
