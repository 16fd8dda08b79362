package agent

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// shareState is the state of degraded mode, in which the node enforces a 1/N share of each quota by
// itself.
type shareState struct {
	// onShare is set when a request has timed out waiting for the ledger, so that later ones do not wait.
	// The next Welcome clears it.
	onShare bool
	// outage counts the times that onShare was set.
	outage uint64
	// lastReport is the number of the last spend that reported what a share had admitted.
	lastReport uint64
	// reported says that this node's replica includes the spends up to lastReport. Until it does, a used
	// share must be kept, or the next outage would start from a balance that is too high.
	reported bool
}

// share is this node's part of one bucket, and what it has to report.
type share struct {
	shape *bucket.Shape
	// outage is the shareState.outage for which the share was sized.
	outage uint64
	state  bucket.State
	// owed is what was spent, less what the share has refilled since. Only that is reported: the full
	// amount would put a client that kept to its rate in debt after a long outage.
	owed bucket.State
	// deferred is spending, or if negative a refund, that does not shrink with time and is reported in
	// full.
	deferred int64
	// balance is the whole bucket as last committed, and unused is what state would be if the node had
	// spent nothing. Both serve only waitFor.
	balance, unused bucket.State
}

// waitFor returns the time until the share admits need tokens. A share is rounded up to one request: while
// the node has nothing spent, a request that the whole bucket could pay passes and leaves the share in debt.
func (s *share) waitFor(whole *bucket.Shape, need int64, now bucket.Time) time.Duration {
	state := s.read(now)
	wait := whole.Wait(whole.Advance(s.balance, now), need, now)
	if s.shape.Remaining(state) < s.shape.Remaining(s.shape.Advance(s.unused, now)) {
		wait = max(wait, s.shape.Reset(state, now))
	}
	switch {
	case need > s.shape.Burst:
		return wait
	case wait == 0 && need <= whole.Remaining(s.balance):
		return 0
	default:
		return s.shape.Wait(state, need, now)
	}
}

func (s *share) read(now bucket.Time) bucket.State {
	s.state = s.shape.Advance(s.state, now)
	s.owed = s.shape.Advance(s.owed, now)
	return s.state
}

func (s *share) add(amount int64, now bucket.Time) {
	s.state = s.read(now).Plus(amount)
	s.owed = s.owed.Plus(amount)
}

func (s *share) take(charge *quota.Charge, now bucket.Time) {
	s.add(charge.Cost, now)
	setRemaining(charge, s.shape, s.state, now)
}

// OnShare reports whether the leader is unreachable, so that the node is in degraded mode.
func (a *Agent) OnShare() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.leaderUnreachable()
}

// enterShare enters degraded mode, and decides the waiting requests from shares. Strict ones go on
// waiting.
func (a *Agent) enterShare() {
	a.onShare = true
	a.reported = false
	a.outage++
	if a.welcomed {
		a.restartSession()
	}
	for _, r := range a.matchingRequests(func(r *Request) bool { return r.ask != nil && !r.strict }) {
		a.stopWaiting(r)
		a.runnable = append(a.runnable, r)
	}
	for _, ks := range a.keysWithSlots.All() {
		a.recheckWaiters(ks)
	}
}

// openShare gives a key 1/N of its last committed balance, once in each outage.
func (a *Agent) openShare(ks *keyState) {
	a.keysOwing.Put(ks.ref, ks)
	old := ks.share
	if old != nil && old.outage == a.outage {
		return
	}
	whole := ks.shape()
	balance := a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now)
	s := &share{shape: whole.Share(a.members), outage: a.outage, state: balance, balance: balance}
	left := whole.Remaining(balance)
	s.state.Spent = float64(s.shape.Burst - bucket.PerMember(left, a.members))
	if left < 0 {
		s.state.Spent -= float64(left) / float64(a.members)
	}
	s.unused = s.state
	if old != nil {
		// The balance may not include what the last share spent, so the new share starts no fuller than
		// the last is now.
		s.state.Spent = max(s.state.Spent, old.read(a.now).Spent)
		s.owed = old.owed
		s.deferred = old.deferred
	}
	ks.share = s
}

// deferSpend records in the key's share a spend that cannot be sent now.
func (a *Agent) deferSpend(ks *keyState, amount int64) {
	a.openShare(ks)
	s := ks.share
	s.read(a.now)
	// In degraded mode a spend counts like an admitted request, and shrinks as the share refills. Any
	// other, a strict one, and a refund of more than is owed are reported in full.
	if a.onShare && ks.rule.Consistency != quota.Strict && math.Ceil(s.owed.Spent)+float64(amount) >= 0 {
		s.add(amount, a.now)
		return
	}
	s.state = s.state.Plus(amount)
	s.deferred = bucket.FloorTokens(max(float64(s.deferred)+float64(amount), -(1 << 61)))
}

// reportOwed sends what the shares owe as spends, once there is a session again.
func (a *Agent) reportOwed() {
	if a.onShare || !a.welcomed {
		return
	}
	for ref, ks := range a.keysOwing.All() {
		if len(a.unsettled) >= maxUnsettled {
			return
		}
		a.lockShard(ks.shard)
		s := ks.share
		s.read(a.now)
		if amount := s.deferred + bucket.FloorTokens(math.Ceil(s.owed.Spent)); amount != 0 {
			a.sendSpend(ref, amount)
			a.lastReport = a.lastSpend()
			a.reported = false
		}
		s.owed.Spent = 0
		s.deferred = 0
		a.keysOwing.Delete(ref)
	}
}

// sharesOwe reports whether any share has spending to report.
func (a *Agent) sharesOwe() bool {
	for _, ks := range a.keysOwing.All() {
		a.lockShard(ks.shard)
		ks.share.read(a.now)
		if ks.share.owed.Spent > 0 || ks.share.deferred != 0 {
			return true
		}
	}
	return false
}

func (a *Agent) tickShare(gap time.Duration) {
	if a.leaderUnreachable() {
		a.stats.ShareTime += gap
	}
	if !a.reported && !a.onShare && a.keysOwing.Len() == 0 {
		a.reported = a.config.Replica.Charged(a.config.Node, a.config.Seed) >= a.lastReport
	}
}

// dropShareIfIdle drops the key's share if it owes nothing and is either full or reported. It returns
// whether the key now has no share.
func (a *Agent) dropShareIfIdle(ks *keyState) bool {
	if s := ks.share; s != nil {
		full := s.read(a.now).Idle()
		if s.owed.Spent > 0 || s.deferred != 0 || (!full && !a.reported) {
			return false
		}
		ks.share = nil
		a.keysOwing.Delete(ks.ref)
	}
	return true
}

func (a *Agent) rewriteShare(ks *keyState, old *bucket.Rule) {
	if s := ks.share; s != nil {
		next := ks.shape().Share(a.members)
		s.state = s.shape.Carry(s.state, next, a.now)
		s.owed = s.shape.Carry(s.owed, next, a.now)
		s.unused = s.shape.Carry(s.unused, next, a.now)
		s.balance = old.Shape(ks.ref.Key).Carry(s.balance, ks.shape(), a.now)
		s.shape = next
	}
}
