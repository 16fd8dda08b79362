package agent

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// shareState is the agent's life without a leader.
type shareState struct {
	// onShare is set once a request has waited for the ledger in vain, so that later ones do not.
	onShare bool
	// outage counts the times that it was set.
	outage uint64
	// lastReport is the number of the last spend that reported on a share.
	lastReport uint64
	// reported says that this node's replica has all of them, so its balances can be trusted again.
	reported bool
}

// share is this node's part of one bucket, and what it has to report.
type share struct {
	shape  *bucket.Shape
	outage uint64
	state  bucket.State
	// owed is what was spent and the share's refill has not yet made good. To report
	// more would put a client that kept to its rate in debt for the length of the outage.
	owed bucket.State
	// deferred is spending, or a refund, that must be reported in full.
	deferred int64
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

// OnShare reports whether no leader is in reach.
func (a *Agent) OnShare() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.leaderUnreachable()
}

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

// openShare gives c its part of the last committed balance, once in each outage.
func (a *Agent) openShare(ks *keyState) {
	a.keysOwing.Put(ks.ref, ks)
	old := ks.share
	if old != nil && old.outage == a.outage {
		return
	}
	whole := ks.shape()
	balance := a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now)
	s := &share{shape: whole.Share(a.members), outage: a.outage, state: balance}
	left := whole.Remaining(balance)
	s.state.Spent = float64(s.shape.Burst - bucket.PerMember(left, a.members))
	if left < 0 {
		s.state.Spent -= float64(left) / float64(a.members)
	}
	if old != nil {
		// The balance does not show what the last share spent, so this one starts no fuller than that ended.
		s.state.Spent = max(s.state.Spent, old.read(a.now).Spent)
		s.owed = old.owed
		s.deferred = old.deferred
	}
	ks.share = s
}

// deferSpend keeps a spend that cannot be reported now.
func (a *Agent) deferSpend(ks *keyState, amount int64) {
	a.openShare(ks)
	s := ks.share
	s.read(a.now)
	if a.onShare && ks.rule.Consistency != quota.Strict && math.Ceil(s.owed.Spent)+float64(amount) >= 0 {
		s.add(amount, a.now)
		return
	}
	s.state = s.state.Plus(amount)
	s.deferred = bucket.FloorTokens(max(float64(s.deferred)+float64(amount), -(1 << 61)))
}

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

func (a *Agent) tickShare(gap time.Duration) {
	if a.leaderUnreachable() {
		a.stats.ShareTime += gap
	}
	if !a.reported && !a.onShare && a.keysOwing.Len() == 0 {
		a.reported = a.config.Replica.Charged(a.config.Node, a.config.Seed) >= a.lastReport
	}
}

// dropShareIfIdle drops c's share if it no longer says anything, and reports whether there is none.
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

func (a *Agent) rewriteShare(ks *keyState) {
	if s := ks.share; s != nil {
		next := ks.shape().Share(a.members)
		s.state = s.shape.Carry(s.state, next, a.now)
		s.owed = s.shape.Carry(s.owed, next, a.now)
		s.shape = next
	}
}
