package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// localStatus is what a node can tell of a charge by itself. The greatest finding of a request prevails.
type localStatus uint8

const (
	statusAdmitted localStatus = iota
	// statusNeedsLedger needs the ledger.
	statusNeedsLedger
	// statusContested hangs on the answer to another request of this node.
	statusContested
	statusRefused
)

// localResult gathers the findings on the charges of one request.
type localResult struct {
	status   localStatus
	decision quota.Decision
	// contestedCharge is the index of a charge that is.
	contestedCharge int
}

// refuse marks charge i. The longest wait decides, and a cost that can never be met outlasts all.
func (r *localResult) refuse(charges []quota.Charge, i int, outcome quota.Outcome, wait time.Duration) {
	charges[i].Refused = true
	if charges[i].Quota.Shadow {
		return
	}
	longest := r.decision.Outcome != quota.TooCostly && (outcome == quota.TooCostly || wait > r.decision.RetryAfter)
	if r.status != statusRefused || longest {
		r.status = statusRefused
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
	var shardBuf [16]uint8
	var keyBuf [16]*keyState
	shards := shardBuf[:0]
	keys := keyBuf[:0]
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
		keys = append(keys, a.shards[shards[i]].keys[refOf(&charges[i])])
	}
	r := a.checkLocal(charges, keys, false, now)
	if r.status != statusAdmitted {
		return r.decision, r.status == statusRefused
	}
	for i, ks := range keys {
		if charges[i].Quota.Measure == quota.Slots && !a.hasFreeSlot(ks, now) {
			return quota.Decision{}, false
		}
	}
	for i, ks := range keys {
		if charges[i].Quota.Measure == quota.Slots {
			ks.takeSlot(&charges[i])
		}
	}
	takeTokens(charges, keys, false, now)
	return quota.Decision{}, true
}

// checkLocal looks at the charges for tokens, whose cells may be nil, and takes nothing.
func (a *Agent) checkLocal(charges []quota.Charge, keys []*keyState, onShare bool, now bucket.Time) (r localResult) {
	for i, ks := range keys {
		charge := &charges[i]
		d := charge.Quota
		if d.Measure == quota.Slots {
			continue
		}
		if ks != nil {
			d = ks.rule.Definition
		}
		charge.Refused = false
		switch {
		case charge.Cost > d.AllowanceFor(charge.Key).Burst:
			r.refuse(charges, i, quota.TooCostly, 0)
		case ks == nil:
			r.status = max(r.status, statusNeedsLedger)
		case ks.nodeBucket != nil:
			r.checkNodeBucket(charges, i, ks, now)
		case ks.refusal.applies(charge.Cost, a.epoch.Load(), now) && !ks.refusal.predicted:
			r.useCachedRefusal(charges, i, ks, now)
		case onShare && ks.share != nil:
			r.checkBucket(charges, i, ks.share.shape, ks.share.read(now), now)
		case !ks.grant.covers(charge.Cost, now):
			r.status = max(r.status, statusNeedsLedger)
		}
	}
	for i := 0; r.status == statusRefused && i < len(keys); i++ {
		if ks := keys[i]; ks != nil && ks.refusal.applies(charges[i].Cost, a.epoch.Load(), now) && ks.refusal.predicted {
			r.useCachedRefusal(charges, i, ks, now)
		}
	}
	return r
}

func (r *localResult) checkNodeBucket(charges []quota.Charge, i int, ks *keyState, now bucket.Time) {
	local := ks.nodeBucket
	charge := &charges[i]
	state := local.read(now)
	left := local.shape.Remaining(state)
	need := max(charge.Cost, 1)
	if left < need && state.BlockedUntil == 0 && ks.rule.BlockInterval > 0 && ks.ref.Key != bucket.Overflow() {
		state.BlockedUntil = now.Add(ks.rule.BlockInterval)
		local.state.BlockedUntil = state.BlockedUntil
		charge.BlockStarted = true
	}
	r.checkBucket(charges, i, local.shape, state, now)
	if !charge.Refused && left-local.reserved < need && !charge.Quota.Shadow && r.status < statusContested {
		r.status = statusContested
		r.contestedCharge = i
	}
}

func (r *localResult) checkBucket(charges []quota.Charge, i int, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	charge := &charges[i]
	setRemaining(charge, shape, state, now)
	wait := shape.Wait(state, max(charge.Cost, 1), now)
	blockedFor := state.BlockedFor(now)
	if charge.Cost > shape.Burst {
		// Only a share is so small, and then only the leader's return can help.
		wait = time.Second
	}
	if wait > 0 || blockedFor > 0 {
		r.refuse(charges, i, limitedOrBlocked(blockedFor > 0), max(wait, blockedFor))
		setBlocked(charge, blockedFor)
	}
}

func setRemaining(charge *quota.Charge, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	charge.Remaining = max(0, shape.Remaining(state))
	charge.Reset = shape.Reset(state, now)
}

// setBlocked keeps a blocked client from being told of tokens that it cannot have.
func setBlocked(charge *quota.Charge, blockedFor time.Duration) {
	if blockedFor > 0 {
		charge.Remaining = 0
		charge.Reset = max(charge.Reset, blockedFor)
	}
}

// takeTokens takes what judge has found to be there.
func takeTokens(charges []quota.Charge, keys []*keyState, onShare bool, now bucket.Time) {
	for i, ks := range keys {
		switch charge := &charges[i]; {
		case charge.Refused || charge.Quota.Measure == quota.Slots:
		case ks.nodeBucket != nil:
			ks.nodeBucket.take(charge, now)
		case onShare && ks.share != nil:
			ks.share.take(charge, now)
		default:
			ks.grant.take(charge, now)
		}
	}
}

func (o *nodeBucket) take(charge *quota.Charge, now bucket.Time) {
	o.add(charge.Cost, now)
	setRemaining(charge, o.shape, o.read(now), now)
}

// refusalRetention is how long a refusal keeps its cell from being dropped.
const refusalRetention = 5 * time.Second

// cachedRefusal is the ledger's word that a bucket cannot pay need before until.
type cachedRefusal struct {
	need    int64
	blocked bool
	// predicted marks one that has not happened yet. The ledger must still make it, since that may start a block.
	predicted bool
	epoch     uint64
	// until counts from the ask, so that it is never late, and retryAt from the answer, so that it is never early.
	until, retryAt, fullAt, receivedAt bucket.Time
	remaining                          int64
}

func (r *cachedRefusal) applies(cost int64, epoch uint64, now bucket.Time) bool {
	return r != nil && now < r.until && r.epoch == epoch && (r.blocked || max(cost, 1) >= r.need)
}

func (r *localResult) useCachedRefusal(charges []quota.Charge, i int, ks *keyState, now bucket.Time) {
	charge := &charges[i]
	known := ks.refusal
	wait := max(0, known.retryAt.Sub(now))
	if more := charge.Cost - known.need; more > 0 {
		wait = max(wait, known.fullAt.Sub(now)-ks.shape().TimeFor(float64(ks.shape().Burst-charge.Cost))+1)
	}
	r.refuse(charges, i, limitedOrBlocked(known.blocked), wait)
	charge.Remaining = known.remaining
	charge.Reset = max(0, known.fullAt.Sub(now))
	if known.blocked {
		setBlocked(charge, known.until.Sub(now))
	}
}
