package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// finding is what a node can tell of a charge by itself. The greatest finding of a request prevails.
type finding uint8

const (
	passes finding = iota
	// unknown needs the ledger.
	unknown
	// contested hangs on the answer to another request of this node.
	contested
	refused
)

// ruling gathers the findings on the charges of one request.
type ruling struct {
	finding  finding
	decision quota.Decision
	// contested is the index of a charge that is.
	contested int
}

// refuse marks charge i. The longest wait decides, and a cost that can never be met outlasts all.
func (r *ruling) refuse(charges []quota.Charge, i int, outcome quota.Outcome, wait time.Duration) {
	charges[i].Refused = true
	if charges[i].Quota.Shadow {
		return
	}
	longest := r.decision.Outcome != quota.TooCostly && (outcome == quota.TooCostly || wait > r.decision.RetryAfter)
	if r.finding != refused || longest {
		r.finding = refused
		r.decision = quota.Decision{Outcome: outcome, By: i, RetryAfter: wait}
	}
}

func limitedOrBlocked(blocked bool) quota.Outcome {
	if blocked {
		return quota.Blocked
	}
	return quota.Limited
}

// TryAdmit decides a request if the node has all that it takes, and else
// leaves it to Begin. It takes no global lock and allocates nothing.
func (a *Agent) TryAdmit(charges []quota.Charge, now bucket.Time) (quota.Decision, bool) {
	if len(charges) == 0 {
		return quota.Decision{}, true
	}
	var shardRoom [16]uint8
	var cellRoom [16]*cell
	shards := shardRoom[:0]
	cells := cellRoom[:0]
	var wanted uint64
	for i := range charges {
		ref := refOf(&charges[i])
		shard := a.shardOf(&ref)
		shards = append(shards, uint8(shard))
		wanted = wanted | 1<<shard
		charges[i].BlockStarted = false
		charges[i].Refused = false
	}
	a.lockShards(wanted)
	defer a.unlockShards(wanted)
	for i := range charges {
		cells = append(cells, a.shards[shards[i]].cells[refOf(&charges[i])])
	}
	r := a.judge(charges, cells, false, now)
	if r.finding != passes {
		return r.decision, r.finding == refused
	}
	for i, c := range cells {
		if charges[i].Quota.Measure == quota.Slots && !a.slotAtHand(c, now) {
			return quota.Decision{}, false
		}
	}
	for i, c := range cells {
		if charges[i].Quota.Measure == quota.Slots {
			c.takeSlot(&charges[i])
		}
	}
	takeTokens(charges, cells, false, now)
	return quota.Decision{}, true
}

// judge looks at the charges for tokens, whose cells may be nil, and takes nothing.
func (a *Agent) judge(charges []quota.Charge, cells []*cell, onShare bool, now bucket.Time) (r ruling) {
	for i, c := range cells {
		charge := &charges[i]
		d := charge.Quota
		if d.Measure == quota.Slots {
			continue
		}
		if c != nil {
			d = c.rule.Definition
		}
		charge.Refused = false
		switch {
		case charge.Cost > d.AllowanceFor(charge.Key).Burst:
			r.refuse(charges, i, quota.TooCostly, 0)
		case c == nil:
			r.finding = max(r.finding, unknown)
		case c.own != nil:
			r.judgeOwn(charges, i, c, now)
		case c.refusal.holds(charge.Cost, a.epoch.Load(), now) && !c.refusal.foreseen:
			r.recall(charges, i, c, now)
		case onShare && c.share != nil:
			r.judgeMeter(charges, i, c.share.shape, c.share.read(now), now)
		case !c.grant.covers(charge.Cost, now):
			r.finding = max(r.finding, unknown)
		}
	}
	for i := 0; r.finding == refused && i < len(cells); i++ {
		if c := cells[i]; c != nil && c.refusal.holds(charges[i].Cost, a.epoch.Load(), now) && c.refusal.foreseen {
			r.recall(charges, i, c, now)
		}
	}
	return r
}

func (r *ruling) judgeOwn(charges []quota.Charge, i int, c *cell, now bucket.Time) {
	own := c.own
	charge := &charges[i]
	state := own.read(now)
	left := own.shape.Remaining(state)
	need := max(charge.Cost, 1)
	if left < need && state.BlockedUntil == 0 && c.rule.BlockInterval > 0 && c.ref.Key != bucket.Overflow() {
		state.BlockedUntil = now.Add(c.rule.BlockInterval)
		own.state.BlockedUntil = state.BlockedUntil
		charge.BlockStarted = true
	}
	r.judgeMeter(charges, i, own.shape, state, now)
	if !charge.Refused && left-own.reserved < need && !charge.Quota.Shadow && r.finding < contested {
		r.finding = contested
		r.contested = i
	}
}

func (r *ruling) judgeMeter(charges []quota.Charge, i int, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	charge := &charges[i]
	show(charge, shape, state, now)
	wait := shape.Wait(state, max(charge.Cost, 1), now)
	blockedFor := state.BlockedFor(now)
	if charge.Cost > shape.Burst {
		// Only a share is so small, and then only the leader's return can help.
		wait = time.Second
	}
	if wait > 0 || blockedFor > 0 {
		r.refuse(charges, i, limitedOrBlocked(blockedFor > 0), max(wait, blockedFor))
		showBlock(charge, blockedFor)
	}
}

func show(charge *quota.Charge, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	charge.Remaining = max(0, shape.Remaining(state))
	charge.Reset = shape.Reset(state, now)
}

// showBlock keeps a blocked client from being told of tokens that it cannot have.
func showBlock(charge *quota.Charge, blockedFor time.Duration) {
	if blockedFor > 0 {
		charge.Remaining = 0
		charge.Reset = max(charge.Reset, blockedFor)
	}
}

// takeTokens takes what judge has found to be there.
func takeTokens(charges []quota.Charge, cells []*cell, onShare bool, now bucket.Time) {
	for i, c := range cells {
		switch charge := &charges[i]; {
		case charge.Refused || charge.Quota.Measure == quota.Slots:
		case c.own != nil:
			c.own.take(charge, now)
		case onShare && c.share != nil:
			c.share.take(charge, now)
		default:
			c.grant.take(charge, now)
		}
	}
}

func (o *ownBucket) take(charge *quota.Charge, now bucket.Time) {
	o.add(charge.Cost, now)
	show(charge, o.shape, o.read(now), now)
}

// refusalLife is how long a refusal keeps its cell from being dropped.
const refusalLife = 5 * time.Second

// refusal is the ledger's word that a bucket cannot pay need before until.
type refusal struct {
	need    int64
	blocked bool
	// foreseen marks one that has not happened yet. The ledger must still make it, since that may start a block.
	foreseen bool
	epoch    uint64
	// until counts from the ask, so that it is never late, and retryAt from the answer, so that it is never early.
	until, retryAt, fullAt, heardAt bucket.Time
	remaining                       int64
}

func (r *refusal) holds(cost int64, epoch uint64, now bucket.Time) bool {
	return r != nil && now < r.until && r.epoch == epoch && (r.blocked || max(cost, 1) >= r.need)
}

func (r *ruling) recall(charges []quota.Charge, i int, c *cell, now bucket.Time) {
	charge := &charges[i]
	known := c.refusal
	wait := max(0, known.retryAt.Sub(now))
	if more := charge.Cost - known.need; more > 0 {
		wait = max(wait, known.fullAt.Sub(now)-c.shape().TimeFor(float64(c.shape().Burst-charge.Cost))+1)
	}
	r.refuse(charges, i, limitedOrBlocked(known.blocked), wait)
	charge.Remaining = known.remaining
	charge.Reset = max(0, known.fullAt.Sub(now))
	if known.blocked {
		showBlock(charge, known.until.Sub(now))
	}
}
