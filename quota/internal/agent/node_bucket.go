package agent

import (
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// localBucket is a bucket that one node keeps by itself.
type localBucket struct {
	shape *bucket.Shape
	// limiter holds the tokens, unless they come back by the calendar. State holds all else.
	limiter *rate.Limiter
	state   bucket.State
}

func toTime(t bucket.Time) time.Time { return time.Unix(0, int64(t)) }

func newLocalBucket(shape *bucket.Shape, state bucket.State, now bucket.Time) localBucket {
	m := localBucket{shape: shape, state: shape.Advance(state, now)}
	if !shape.Rolling() {
		return m
	}
	m.limiter = rate.NewLimiter(rate.Limit(shape.PerSecond()), int(shape.Burst))
	if spent := m.state.Spent; spent > 0 {
		// A Limiter gives out only whole tokens, so they are taken early enough for the fraction to be back.
		whole := math.Ceil(spent)
		m.reserve(now.Add(-shape.TimeFor(whole-spent)), bucket.FloorTokens(whole))
	}
	m.state.Spent = 0
	return m
}

// read returns the bucket up to date. It never lets time run backwards, which makes a Limiter mint tokens.
func (m *localBucket) read(now bucket.Time) bucket.State {
	m.state = m.shape.Advance(m.state, max(now, m.state.At))
	state := m.state
	if m.limiter != nil {
		state.Spent = float64(m.shape.Burst) - m.limiter.TokensAt(toTime(state.At))
	}
	return state
}

// add spends amount, into debt if need be, or refunds it.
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
	// reserved is the tokens that requests will take if the ledger admits them.
	reserved int64
	// parked are the requests whose fate hangs on those.
	parked []*Request
}

// openNodeBucket starts from the cluster's account, in case the quota was once shared.
func (a *Agent) openNodeBucket(ks *keyState) {
	if ks.nodeBucket == nil {
		ks.nodeBucket = &nodeBucket{localBucket: newLocalBucket(ks.shape(), a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now), a.now)}
	}
}

func (a *Agent) rewriteNodeBucket(ks *keyState, old *bucket.Rule) {
	if ks.nodeBucket == nil {
		return
	}
	state := ks.nodeBucket.shape.Carry(ks.nodeBucket.read(a.now), ks.shape(), a.now)
	if old.Consistency == quota.Node && ks.rule.Consistency != quota.Node {
		// What this node spent alone now counts for the cluster.
		known := a.config.Replica.Balance(ks.rule, ks.ref.Key, a.now)
		a.spend(ks.rule.Definition, ks.ref.Key, bucket.FloorTokens(math.Ceil(max(0, state.Spent-known.Spent))))
	}
	ks.nodeBucket.localBucket = newLocalBucket(ks.shape(), state, a.now)
	a.unpark(ks)
	if ks.rule.Consistency != quota.Node {
		ks.nodeBucket = nil
	}
}

func (a *Agent) unpark(ks *keyState) {
	for _, r := range ks.nodeBucket.parked {
		r.parkedOn = nil
		a.runnable = append(a.runnable, r)
	}
	ks.nodeBucket.parked = nil
}
