package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// minRecallWait is the least time that a node gets to answer a Recall, beyond its usual round trip.
	minRecallWait = 50 * time.Millisecond
	// grantReturnTimeout is how long after a grant was made its unused tokens are still taken back. After
	// that the grant is forgotten, and all its tokens stay spent.
	grantReturnTimeout = time.Second
)

// openGrants is the grants on one bucket that have not been returned. Their tokens are debited already.
type openGrants struct {
	list []grant
	// rule is the version of the quota that the bucket is under.
	rule *bucket.Rule
	// forgiven and creditable concern the grants from before a rewrite. Of their unused tokens, the first
	// forgiven were already taken off the bucket by a lower limit, and at most creditable are still in it.
	forgiven, creditable float64
}

type grant struct {
	id uint64
	to *session
	// tokens is the size of the grant. A Return never credits more.
	tokens int64
	// bulk says that the bucket could make a bulk grant when it made this one.
	bulk bool
	// rewritten says that the quota was rewritten after the grant was made.
	rewritten bool
	// permit says that the node may admit zero-cost charges by itself.
	permit bool
	// recalled says that a Recall was sent. It is sent only once.
	recalled bool
	madeAt   bucket.Time
	// awaitUntil is when asks stop waiting for the Return. It is bucket.GrantLife after madeAt, by when
	// the node has stopped using the grant, or minRecallWait after the Recall if that is later. A bulk grant
	// is awaited for bulkReturnWait.
	awaitUntil bucket.Time
}

func (o *openGrants) totalTokens() (sum int64) {
	if o != nil {
		for _, g := range o.list {
			sum += g.tokens
		}
	}
	return sum
}

func (o *openGrants) hasPermit() bool {
	return slices.ContainsFunc(o.list, func(g grant) bool { return g.permit })
}

// heldByOthers reports whether a session other than s has a grant. o may be nil.
func (o *openGrants) heldByOthers(s *session) bool {
	return o != nil && slices.ContainsFunc(o.list, func(g grant) bool { return g.to != s })
}

// awaitingReturn reports whether any grant's Return is still worth waiting for.
func (o *openGrants) awaitingReturn(now bucket.Time) bool {
	return slices.ContainsFunc(o.list, func(g grant) bool { return now < g.awaitUntil })
}

// recallPending reports whether a recalled grant is still awaited. Until none is, the bucket makes no new
// grant.
func (o *openGrants) recallPending(now bucket.Time) bool {
	return o != nil && slices.ContainsFunc(o.list, func(g grant) bool { return g.recalled && now < g.awaitUntil })
}

// recall sends a Recall for each of a bucket's grants that has had none, and reports whether any Return is
// still worth waiting for.
func (l *Ledger) recall(ref bucket.Ref, grants *openGrants) bool {
	for i := range grants.list {
		if g := &grants.list[i]; !g.recalled {
			g.recalled = true
			g.awaitUntil = max(g.awaitUntil, l.now.Add(minRecallWait+g.to.roundTrips.shortest))
			l.send(g.to, wire.Message{Kind: wire.Recall, ID: g.id, Items: []wire.Item{{Ref: ref}}})
		}
	}
	return grants.awaitingReturn(l.now)
}

// onWant debits a grant and sends it. If it can give neither tokens nor a permit, it answers at once with
// the ID zero.
func (l *Ledger) onWant(s *session, want wire.Item) {
	answer := wire.Item{Ref: want.Ref}
	var id uint64
	if e := l.read(want.Ref); l.mayGrant(&e, want) {
		grants := l.grants.Get(e.ref)
		bulkRoom := l.bulkRoom(&e, want, grants)
		tokens := l.grantableTokens(s, &e, want.Amount, bulkRoom, grants)
		permit := want.Flags.Has(wire.Permit) && wire.HasHeadroom(e.remaining()-tokens, want.Amount)
		if tokens > 0 || permit {
			if grants == nil {
				grants = &openGrants{rule: e.account.Rule}
				l.grants.Put(e.ref, grants)
			}
			id = l.nextSerial()
			made := grant{id: id, to: s, tokens: tokens, bulk: bulkRoom > 0, permit: permit, madeAt: l.now, awaitUntil: l.now.Add(bucket.GrantLife)}
			if made.bulk {
				made.awaitUntil = l.now.Add(bulkReturnWait)
			}
			grants.list = append(grants.list, made)
			if tokens > 0 {
				l.put(&e, e.state.Plus(tokens))
			}
			answer.Amount = tokens
			answer.Flags = wire.Permit.If(permit)
			l.fillAnswer(&e, 0, &answer)
		}
	}
	l.send(s, wire.Message{Kind: wire.Grant, ID: id, N: l.paymentTime(0), Items: []wire.Item{answer}})
}

// mayGrant reports whether e's bucket may make a grant now. An overflow bucket never does, nor does a
// strict quota.
func (l *Ledger) mayGrant(e *bucketView, want wire.Item) bool {
	return e.account != nil && e.ref == want.Ref && !e.noRoom && e.revision() == want.Revision &&
		e.account.Consistency == quota.Cluster && e.state.BlockedUntil == 0 &&
		!l.grants.Get(e.ref).recallPending(l.now) && l.mayDecide()
}

// grantableTokens returns the size of a new grant. All open grants together stay within what refills in
// bucket.GrantLife, which is the most by which any window can exceed the limit, unless there is bulkRoom. One
// grant takes at most a quarter of what is left.
func (l *Ledger) grantableTokens(s *session, e *bucketView, wanted, bulkRoom int64, grants *openGrants) int64 {
	if !e.shape.Rolling() && e.shape.Refilled(l.wall(), l.wall().Add(grantReturnTimeout)) {
		// The calendar period is about to end, and unused tokens would be credited to the next one.
		return 0
	}
	// A grant and its renewal overlap, so each may take half.
	maxGranted := e.shape.Ahead()
	free := maxGranted - grants.totalTokens()
	if grants.heldByOthers(s) {
		// Leave some for the next node, which would otherwise ask for every request.
		free -= free / 2
	}
	room := max(bulkRoom, min(maxGranted/2, free))
	return max(0, min(wanted, room, e.remaining()/4))
}

// onReturn closes a grant and credits its unused tokens. It ignores a grant that has expired or was reset.
func (l *Ledger) onReturn(id uint64, returned wire.Item) {
	grants := l.grants.Get(returned.Ref)
	if grants == nil {
		return
	}
	at := slices.IndexFunc(grants.list, func(g grant) bool { return g.id == id })
	if at < 0 {
		return
	}
	unused := float64(min(returned.Amount, grants.list[at].tokens))
	if grants.list[at].rewritten {
		unused = grants.creditAfterRewrite(unused)
	}
	l.retryDue = l.retryDue || grants.list[at].recalled
	grants.list = slices.Delete(grants.list, at, at+1)
	if len(grants.list) == 0 {
		l.grants.Delete(returned.Ref)
	}
	e := l.read(returned.Ref)
	if e.account != nil && e.ref == returned.Ref && unused > 0 {
		state := e.state
		state.Spent = max(0, state.Spent-unused)
		l.put(&e, state)
	}
	l.checkThresholds(&e)
}

// discountGrants corrects an answer from which a node would predict a refusal: that of a probe, or of a
// bucket that did not refuse. No grant was recalled for it, so their tokens may all come back.
func (l *Ledger) discountGrants(e bucketView, cost int64, answer *wire.Item) {
	if answer.Wait == 0 {
		return
	}
	e.state = e.state.Plus(-l.grants.Get(e.ref).totalTokens())
	if answer.Flags.Has(wire.TooCostly) {
		l.fillAnswer(&e, cost, answer)
	} else if !answer.Flags.Has(wire.Refused) {
		answer.Wait = e.shape.Wait(e.state, max(cost, 1), l.wall())
	}
}

// expireGrants forgets the grants that were not returned within grantReturnTimeout.
func (l *Ledger) expireGrants() {
	for ref, grants := range l.grants.All() {
		grants.list = slices.DeleteFunc(grants.list, func(g grant) bool { return l.now.Sub(g.madeAt) >= grantReturnTimeout })
		if len(grants.list) == 0 {
			l.grants.Delete(ref)
		}
	}
}

// recallOutdatedGrants recalls the grants whose limits have just changed, since their nodes may hear
// of that late. Call it before the accounts are converted.
func (l *Ledger) recallOutdatedGrants() {
	for ref, grants := range l.grants.All() {
		d := l.quotas.ByID(ref.Quota)
		if d == nil || bucket.RevisionOf(d, ref.Key) == bucket.RevisionOf(grants.rule.Definition, ref.Key) {
			continue
		}
		l.recall(ref, grants)
		before := l.store.Peek(grants.rule, ref.Key, l.wall()).Spent
		grants.rule = bucket.NewRule(d)
		after := l.store.Peek(grants.rule, ref.Key, l.wall()).Spent
		grants.forgiven += before - after
		grants.creditable = after
		for i := range grants.list {
			grants.list[i].rewritten = true
		}
	}
}

// creditAfterRewrite returns how many unused tokens of a grant from before a rewrite go back into the
// bucket. It then holds what it would if they had never been granted.
func (o *openGrants) creditAfterRewrite(unused float64) float64 {
	forgiven := min(unused, o.forgiven)
	o.forgiven -= forgiven
	credit := min(unused-forgiven, o.creditable)
	o.creditable -= credit
	return credit
}
