package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// localStatus is what a node can tell about a charge without the ledger. A request has the greatest status
// of its charges, so the order of the constants matters.
type localStatus uint8

const (
	// statusAdmitted means that the tokens are on this node: in a grant, a node bucket or a share.
	statusAdmitted localStatus = iota
	// statusNeedsLedger means that the node must send an Ask.
	statusNeedsLedger
	// statusContested means that the outcome depends on the ledger's answer to another request of this
	// node.
	statusContested
	// statusRefused means that the node can refuse by itself.
	statusRefused
)

// localResult combines the statuses of the charges of one request.
type localResult struct {
	status localStatus
	// decision is the refusal. It is valid only if status is statusRefused.
	decision quota.Decision
	// refusedBy is decision.By, before any predicted refusal has replaced it.
	refusedBy int
	// contestedCharge is the index of a charge whose tokens another request on this node has reserved. It
	// is valid only if status is statusContested.
	contestedCharge int
	// queues says that the request must wait for the tokens of a node bucket or a share, and queuedCharge is the
	// index of one such charge.
	queues       bool
	queuedCharge int
	// shareWait is the longest of its waits for shares.
	shareWait time.Duration
}

// refuse marks charge i as refused and, unless its quota is a shadow, refuses the request. Of several
// refusals the decision names a TooCostly one if there is any, and else the one with the longest wait.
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

// TryAdmit decides a request from what the node already holds. If it reports false it has taken nothing,
// and the caller must use Begin. It takes no global lock and allocates nothing.
func (a *Agent) TryAdmit(charges []quota.Charge, now bucket.Time) (quota.Decision, bool) {
	if len(charges) == 0 {
		return quota.Decision{}, true
	}
	if isLook(charges) {
		return quota.Decision{}, false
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
		wanted |= 1 << shard
		charges[i].BlockStarted = false
		charges[i].Refused = false
	}
	a.lockShards(wanted)
	defer a.unlockShards(wanted)
	for i := range charges {
		keys = append(keys, a.shards[shards[i]].current(refOf(&charges[i])))
	}
	r := a.checkLocal(charges, keys, false, now)
	if r.status != statusAdmitted {
		return r.decision, r.status == statusRefused && !a.needsProbe(charges, keys, &r, now)
	}
	if r.queues {
		return quota.Decision{}, false
	}
	for i, ks := range keys {
		if charges[i].Quota.Measure == quota.Slots && !a.hasFreeSlot(ks, now) {
			return quota.Decision{}, false
		}
		// Only Begin can send the Want. It admits the request from the grant all the same.
		if ks != nil && ks.grant.runsLow(now) {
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

// checkLocal checks every charge but those for slots against the node's own state. It takes no tokens, but
// may start a block in a node bucket. keys[i] belongs to charges[i], and is nil if the node knows nothing
// of that key.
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
			r.checkShare(charges, i, ks, now)
		case !ks.grant.covers(charge.Cost, now) || charge.Terms == quota.Attempt:
			r.status = max(r.status, statusNeedsLedger)
		}
	}
	r.refusedBy = r.decision.By
	// The request is refused anyway, so predicted refusals may lengthen its Retry-After.
	for i := 0; r.status == statusRefused && i < len(keys); i++ {
		if ks := keys[i]; ks != nil && ks.refusal.applies(charges[i].Cost, a.epoch.Load(), now) && ks.refusal.predicted {
			r.useCachedRefusal(charges, i, ks, now)
		}
	}
	return r
}

func (r *localResult) checkShare(charges []quota.Charge, i int, ks *keyState, now bucket.Time) {
	wait := ks.share.waitFor(ks.shape(), max(charges[i].Cost, 1), now)
	if ks.mayWaitForTokens(wait) {
		r.queue(charges, i, wait)
		wait = 0
	}
	r.checkBucket(charges, i, ks.share.shape, ks.share.read(now), wait, now)
}

// queue notes that charge i must wait for its tokens, unless its quota is a shadow. shareWait is zero for a node
// bucket, whose wait is known only once the charge is paid.
func (r *localResult) queue(charges []quota.Charge, i int, shareWait time.Duration) {
	if !charges[i].Quota.Shadow {
		r.queues = true
		r.queuedCharge = i
		r.shareWait = max(r.shareWait, shareWait)
	}
}

// checkNodeBucket checks a charge to a quota with consistency "node", and starts a block if the bucket is
// short and the request may not wait.
func (r *localResult) checkNodeBucket(charges []quota.Charge, i int, ks *keyState, now bucket.Time) {
	local := ks.nodeBucket
	charge := &charges[i]
	state := local.read(now)
	left := local.shape.Remaining(state)
	need := max(charge.Cost, 1)
	wait := local.shape.Wait(state, need, now)
	if ks.mayWaitForTokens(wait) {
		r.queue(charges, i, 0)
		wait = 0
	}
	if wait > 0 && state.BlockedUntil == 0 && ks.rule.BlockInterval > 0 && ks.ref.Key != bucket.Overflow() {
		state.BlockedUntil = now.Add(ks.rule.BlockInterval)
		local.state.BlockedUntil = state.BlockedUntil
		charge.BlockStarted = true
	}
	r.checkBucket(charges, i, local.shape, state, wait, now)
	contested := left-local.reserved < need && !ks.mayWaitForTokens(local.shape.Wait(state, need+local.reserved, now))
	if contested && !charge.Refused && !charge.Quota.Shadow && r.status < statusContested {
		r.status = statusContested
		r.contestedCharge = i
	}
}

// checkBucket refuses charge i if a node bucket or a share is blocked, or if the charge must wait for its
// tokens.
func (r *localResult) checkBucket(charges []quota.Charge, i int, shape *bucket.Shape, state bucket.State, wait time.Duration, now bucket.Time) {
	charge := &charges[i]
	setRemaining(charge, shape, state, now)
	blockedFor := state.BlockedFor(now)
	if wait > 0 || blockedFor > 0 {
		r.refuse(charges, i, limitedOrBlocked(blockedFor > 0), max(wait, blockedFor))
		setBlocked(charge, blockedFor)
	}
}

// setRemaining fills in a charge's Remaining and Reset.
func setRemaining(charge *quota.Charge, shape *bucket.Shape, state bucket.State, now bucket.Time) {
	charge.Remaining = max(0, shape.Remaining(state))
	charge.Reset = shape.Reset(state, now)
}

// setBlocked corrects Remaining and Reset for a blocked key, so that the client is not told of tokens that
// it cannot use.
func setBlocked(charge *quota.Charge, blockedFor time.Duration) {
	if blockedFor > 0 {
		charge.Remaining = 0
		charge.Reset = max(charge.Reset, blockedFor)
	}
}

// takeTokens debits the charges. checkLocal must have returned statusAdmitted for them under the same
// locks.
func takeTokens(charges []quota.Charge, keys []*keyState, onShare bool, now bucket.Time) {
	for i, ks := range keys {
		charges[i].Paid = quota.Payment{At: int64(now), FromShare: onShare}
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
