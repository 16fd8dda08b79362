package ledger

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/waitq"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A rate limit with a queue timeout admits an ask whose tokens will have refilled within that time. The ask is
// debited at once, into debt, so every later one has a longer wait. Its verdict says how long to wait, and the
// node goes on after that time even if this ledger is gone. Proceed ends the wait sooner if the tokens come
// sooner, as they do when a request ahead leaves and is refunded.

// queuedAsk is an ask that has its verdict, and whose request waits for its tokens. It may outlast its session.
type queuedAsk struct {
	node    string
	run, id uint64
}

// mayWaitInLine reports whether a bucket that is short of cost lets an ask wait for it.
func (l *Ledger) mayWaitInLine(e *bucketView, cost int64) bool {
	return e.queueTimeout > 0 && e.shape.Wait(e.state, max(cost, 1), l.wall()) <= e.queueTimeout && l.lines.Len(e.ref) < waitq.MaxLine
}

// joinLines puts the ask being decided in the line of each bucket that it must wait for, and returns the
// longest wait. Call it before they are debited. A shadow quota makes nobody wait.
func (l *Ledger) joinLines(s *session, m *wire.Message) (wait time.Duration) {
	var debtor *waitq.Debtor[queuedAsk]
	for i := range l.entries {
		e := &l.entries[i]
		if !l.answers[i].Flags.Has(wire.Queue) || e.account.Shadow {
			continue
		}
		if debtor == nil {
			debtor = &waitq.Debtor[queuedAsk]{Value: queuedAsk{s.node, s.run, m.ID}}
			l.debtors.Put(debtor.Value, debtor)
		}
		cost := m.Items[i].Amount
		l.lines.Join(debtor, e.ref, cost)
		wait = max(wait, e.shape.Wait(e.state, max(cost, 1), l.wall()))
	}
	// A request that stops waiting is refunded in all its buckets.
	for i := 0; debtor != nil && i < len(l.entries); i++ {
		if e := &l.entries[i]; e.account != nil && e.shape.Rolling() {
			l.openHistory(e)
		}
	}
	return wait
}

// repeatedWait is the wait of an ask that was charged already. Its place is unknown, so it waits for the buckets
// to be out of debt.
func (l *Ledger) repeatedWait() (wait time.Duration) {
	for i := range l.entries {
		if e := &l.entries[i]; e.queueTimeout > 0 && !e.account.Shadow && e.remaining() < 0 {
			l.answers[i].Flags |= wire.Queue
			wait = max(wait, min(e.queueTimeout, e.shape.Wait(e.state, 0, l.wall())))
		}
	}
	return wait
}

func (l *Ledger) leaveLines(s *session, id uint64) {
	if debtor := l.debtors.Get(queuedAsk{s.node, s.run, id}); debtor != nil {
		l.lines.Leave(debtor)
		l.debtors.Delete(debtor.Value)
	}
}

func (l *Ledger) serveLines() {
	for _, ask := range l.lines.Serve(l.tokensIn) {
		l.debtors.Delete(ask)
		if s := l.sessions.Get(ask.node); s != nil && s.run == ask.run && s.synced {
			l.send(s, wire.Message{Kind: wire.Proceed, ID: ask.id})
		}
	}
}

// tokensIn returns a bucket's whole tokens. That of a deleted quota has any number.
func (l *Ledger) tokensIn(ref bucket.Ref) int64 {
	if e := l.read(ref); e.account != nil {
		return e.remaining()
	}
	return math.MaxInt64
}
