package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// attemptTimeout is how long an attempt counts if its node never ends it.
	attemptTimeout = time.Minute
	// claimTimeout is how long a token is kept for a node that was told to ask again.
	claimTimeout = 200 * time.Millisecond
)

// openAttempts is the unsettled attempts on one bucket. They are not debited, so they can make other
// attempts wait but never start a block, and one that is forgotten costs the client nothing.
type openAttempts struct {
	list []attempt
	// claimant has no attempt and was told to ask again. Until claimedUntil one token is kept for it, or a
	// node with a long queue would take each token that it frees.
	claimant     *session
	claimedUntil bucket.Time
}

type attempt struct {
	by      *session
	ask     uint64
	expires bucket.Time
}

// hasRoom reports whether a bucket that holds tokens allows s another attempt.
func (o *openAttempts) hasRoom(s *session, tokens int64, now bucket.Time) bool {
	if o == nil {
		return true
	}
	claimed := o.claimant != nil && o.claimant != s && now < o.claimedUntil
	if claimed {
		tokens--
	}
	if int64(len(o.list)) < tokens {
		return true
	}
	if !claimed && !slices.ContainsFunc(o.list, func(a attempt) bool { return a.by == s }) {
		o.claimant = s
		o.claimedUntil = now.Add(claimTimeout)
	}
	return false
}

// beginAttempts counts the attempts of an ask that no bucket refuses, all or none. If a bucket has an
// attempt for each of its tokens already, it marks that answer and reports false.
func (l *Ledger) beginAttempts(s *session, m *wire.Message) bool {
	counts := func(i int) bool {
		account := l.entries[i].account
		return m.Items[i].Flags.Has(wire.Attempt) && account != nil && !account.Shadow
	}
	for i := range l.entries {
		if counts(i) && !l.attempts.Get(m.Items[i].Ref).hasRoom(s, l.entries[i].remaining(), l.now) {
			l.answers[i].Flags = wire.Refused | wire.NoCache | wire.Attempt
			return false
		}
	}
	for i, item := range m.Items {
		if counts(i) {
			l.countAttempt(s, m.ID, item.Ref)
		}
	}
	return true
}

func (l *Ledger) countAttempt(s *session, ask uint64, ref bucket.Ref) {
	o := l.attempts.Get(ref)
	if o == nil {
		o = &openAttempts{}
		l.attempts.Put(ref, o)
	}
	o.list = append(o.list, attempt{s, ask, l.now.Add(attemptTimeout)})
	if o.claimant == s {
		o.claimant = nil
	}
}

// endAttempts stops counting the attempts that the ask with m's ID began on m's items.
func (l *Ledger) endAttempts(s *session, m *wire.Message) {
	for _, item := range m.Items {
		if o := l.attempts.Get(item.Ref); o != nil {
			o.list = slices.DeleteFunc(o.list, func(a attempt) bool { return a.by == s && a.ask == m.ID })
			l.dropAttemptsIfIdle(item.Ref, o)
		}
	}
}

// expireAttempts drops the attempts that are overdue, or whose session has ended.
func (l *Ledger) expireAttempts() {
	for ref, o := range l.attempts.All() {
		o.list = slices.DeleteFunc(o.list, func(a attempt) bool { return a.by.ended || l.now >= a.expires })
		l.dropAttemptsIfIdle(ref, o)
	}
}

func (l *Ledger) dropAttemptsIfIdle(ref bucket.Ref, o *openAttempts) {
	if len(o.list) == 0 && (o.claimant == nil || l.now >= o.claimedUntil) {
		l.attempts.Delete(ref)
	}
}
