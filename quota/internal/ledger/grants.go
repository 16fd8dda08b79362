package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// recallWait is the least time that a node gets to answer a recall.
	recallWait = 50 * time.Millisecond
	// writeOff is how long after a grant was made its rest may still come back.
	writeOff = time.Second
)

// loans is the grants that are out on one bucket. Their tokens are debited already.
type loans struct{ grants []grant }

type grant struct {
	id       uint64
	to       *session
	tokens   int64
	permit   bool
	recalled bool
	madeAt   bucket.Time
	// awaitUntil is when the grant can no longer be used, and its return is overdue.
	awaitUntil bucket.Time
}

func (o *loans) tokens() (sum int64) {
	if o != nil {
		for _, g := range o.grants {
			sum += g.tokens
		}
	}
	return sum
}

func (o *loans) permits() bool {
	return slices.ContainsFunc(o.grants, func(g grant) bool { return g.permit })
}

func (o *loans) awaited(now bucket.Time) bool {
	return slices.ContainsFunc(o.grants, func(g grant) bool { return now < g.awaitUntil })
}

func (o *loans) settling(now bucket.Time) bool {
	return o != nil && slices.ContainsFunc(o.grants, func(g grant) bool { return g.recalled && now < g.awaitUntil })
}

// recall calls in a bucket's grants, and reports whether any is worth waiting for.
func (l *Ledger) recall(ref bucket.Ref, out *loans) bool {
	for i := range out.grants {
		if g := &out.grants[i]; !g.recalled {
			g.recalled = true
			g.awaitUntil = max(g.awaitUntil, l.now.Add(recallWait))
			l.send(g.to, wire.Message{Kind: wire.Recall, ID: g.id, Items: []wire.Item{{Ref: ref}}})
		}
	}
	return out.awaited(l.now)
}

func (l *Ledger) onWant(s *session, want wire.Item) {
	answer := wire.Item{Ref: want.Ref}
	var id uint64
	if e := l.read(want.Ref); l.mayLend(&e, want) {
		out := l.loans.Get(e.ref)
		tokens := l.lendable(&e, want.Amount, out)
		permit := want.Flags.Has(wire.Permit) && wire.Ample(e.remaining()-tokens, want.Amount)
		if tokens > 0 || permit {
			if out == nil {
				out = &loans{}
				l.loans.Put(e.ref, out)
			}
			id = l.nextSerial()
			out.grants = append(out.grants, grant{id: id, to: s, tokens: tokens, permit: permit, madeAt: l.now, awaitUntil: l.now.Add(bucket.GrantLife)})
			if tokens > 0 {
				l.put(&e, e.state.Plus(tokens))
			}
			answer.Amount = tokens
			answer.Flags = wire.Permit.If(permit)
			l.describe(&e, 0, &answer)
		}
	}
	l.send(s, wire.Message{Kind: wire.Grant, ID: id, Items: []wire.Item{answer}})
}

func (l *Ledger) mayLend(e *entry, want wire.Item) bool {
	return e.account != nil && e.ref == want.Ref && e.account.Revision == want.Revision &&
		e.account.Consistency == quota.Cluster && e.state.BlockedUntil == 0 &&
		!l.loans.Get(e.ref).settling(l.now) && l.mayDecide()
}

// lendable keeps all that is out within what refills in a grant's life, which
// is the most by which any window can exceed the limit.
func (l *Ledger) lendable(e *entry, wanted int64, out *loans) int64 {
	if !e.shape.Rolling() && e.shape.Refilled(l.now, l.now.Add(writeOff)) {
		// The rest would go back into the next period.
		return 0
	}
	// A grant and its renewal overlap, so each may take half.
	ahead := e.shape.Ahead()
	return max(0, min(wanted, ahead/2, ahead-out.tokens(), e.remaining()/4))
}

func (l *Ledger) onReturn(id uint64, rest wire.Item) {
	out := l.loans.Get(rest.Ref)
	if out == nil {
		return
	}
	at := slices.IndexFunc(out.grants, func(g grant) bool { return g.id == id })
	if at < 0 {
		return
	}
	unused := min(rest.Amount, out.grants[at].tokens)
	l.unblocked = l.unblocked || out.grants[at].recalled
	out.grants = slices.Delete(out.grants, at, at+1)
	if len(out.grants) == 0 {
		l.loans.Delete(rest.Ref)
	}
	if e := l.read(rest.Ref); e.account != nil && e.ref == rest.Ref && unused > 0 {
		l.put(&e, e.state.Plus(-unused))
	}
}

func (l *Ledger) expireGrants() {
	for ref, out := range l.loans.All() {
		out.grants = slices.DeleteFunc(out.grants, func(g grant) bool { return l.now.Sub(g.madeAt) >= writeOff })
		if len(out.grants) == 0 {
			l.loans.Delete(ref)
		}
	}
}
