package agent

import (
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/refund"
)

// maxReplicaLag is how long after a reset the replica is not trusted to have it.
const maxReplicaLag = 5 * time.Second

// localBucket is a bucket that one node keeps without the ledger.
type localBucket struct {
	shape *bucket.Shape
	// limiter holds the tokens of a rolling bucket. It is nil for a calendar period, and for an unlimited bucket.
	limiter *rate.Limiter
	// state holds the time and the block, and the tokens spent only if limiter is nil.
	state bucket.State
}

func toTime(t bucket.Time) time.Time { return time.Unix(0, int64(t)) }

func newLocalBucket(shape *bucket.Shape, state bucket.State, now bucket.Time) localBucket {
	m := localBucket{shape: shape, state: shape.Advance(state, now)}
	// A Limiter counts the tokens that are left, and a float64 cannot count down from an unlimited burst.
	if !shape.Rolling() || shape.Burst == override.UnlimitedTokens {
		return m
	}
	m.limiter = rate.NewLimiter(rate.Limit(shape.PerSecond()), int(shape.Burst))
	if spent := m.state.Spent; spent > 0 {
		// A Limiter takes only whole tokens. Take the next whole number, dated back by the time in which
		// the excess refills.
		whole := math.Ceil(spent)
		m.reserve(now.Add(-shape.TimeFor(whole-spent)), bucket.FloorTokens(whole))
	}
	m.state.Spent = 0
	return m
}

// read returns the bucket's state at now. It never lets time run backwards, because a Limiter would then
// refill twice.
func (m *localBucket) read(now bucket.Time) bucket.State {
	m.state = m.shape.Advance(m.state, max(now, m.state.At))
	state := m.state
	if m.limiter != nil {
		state.Spent = float64(m.shape.Burst) - m.limiter.TokensAt(toTime(state.At))
	}
	return state
}

// add spends amount, into debt if need be. A negative amount is a refund.
func (m *localBucket) add(amount int64, now bucket.Time) {
	m.state = m.shape.Advance(m.state, max(now, m.state.At))
	if m.limiter == nil {
		m.state = m.state.Plus(amount)
	} else if amount != 0 {
		m.reserve(m.state.At, amount)
	}
}

func (m *localBucket) reserve(at bucket.Time, amount int64) {
	if amount > m.shape.Burst {
		// A Limiter refuses more than its burst, even as debt.
		m.limiter.SetBurstAt(toTime(at), int(amount))
		defer m.limiter.SetBurstAt(toTime(at), int(m.shape.Burst))
	}
	m.limiter.ReserveN(toTime(at), int(amount))
}

// nodeBucket is the bucket of a quota with consistency "node".
type nodeBucket struct {
	localBucket
	// reserved is the tokens that requests will take if the ledger admits them. They are not debited yet.
	reserved int64
	// parked holds the requests that can pass only if some of reserved is released.
	parked []*Request
	// history is nil until the bucket is paid an estimate.
	history *refund.History
}

func (b *nodeBucket) take(charge *quota.Charge, now bucket.Time) {
	b.expectRefund(charge)
	b.add(charge.Cost, now)
	setRemaining(charge, b.shape, b.read(now), now)
}

// openNodeBucket creates the key's bucket if it has none. It starts from the replicated balance, in case
// the quota had another consistency before, or the key was blocked by hand.
func (a *Agent) openNodeBucket(ks *keyState) {
	if ks.nodeBucket != nil {
		return
	}
	balance := a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now)
	// A reset reaches the agent before it reaches the replica, whose block would then come back.
	if balance.BlockedUntil != 0 && a.resets.Since(ks.ref, a.now.Add(-a.config.Multiplier.Scale(maxReplicaLag))) {
		balance.BlockedUntil = 0
	}
	ks.nodeBucket = &nodeBucket{localBucket: newLocalBucket(ks.shape(), balance, a.now)}
}

// rewriteNodeBucket carries a node bucket over to the key's new rule as of at, and drops it if the quota
// is now shared.
func (a *Agent) rewriteNodeBucket(ks *keyState, old *bucket.Rule, at bucket.Time) {
	if ks.nodeBucket == nil {
		return
	}
	state := ks.nodeBucket.shape.Carry(ks.nodeBucket.read(at), ks.shape(), at)
	if old.Consistency == quota.Node && ks.rule.Consistency != quota.Node {
		// What this node spent alone now counts for the cluster.
		known := a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now)
		a.spend(ks.rule.Definition, ks.ref.Key, bucket.FloorTokens(math.Ceil(max(0, state.Spent-known.Spent))))
	}
	ks.nodeBucket.localBucket = newLocalBucket(ks.shape(), state, max(at, state.At))
	a.unpark(ks)
	if ks.rule.Consistency != quota.Node {
		ks.nodeBucket = nil
	}
}

// unpark makes the requests that are parked on the key's node bucket runnable.
func (a *Agent) unpark(ks *keyState) {
	for _, r := range ks.nodeBucket.parked {
		r.parkedOn = nil
		a.runnable = append(a.runnable, r)
	}
	ks.nodeBucket.parked = nil
}
