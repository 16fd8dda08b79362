package agent

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/waitq"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A rate limit with a queue timeout lets a request pay before its tokens are there, and wait for them. The
// request holds no slot meanwhile, or one client's backlog could fill a concurrency quota that others share.
// It acquires its slots again afterwards. If it gets none, or its client leaves, all that it paid is refunded.

// lineState is the requests that wait for tokens.
type lineState struct {
	// lines holds those that wait for node buckets.
	lines waitq.Lines[*Request]
	// inLedgerLines finds those that wait for shared buckets, by the IDs of their asks.
	inLedgerLines map[uint64]*Request
}

// tokenWait is a request's wait for tokens that it has paid.
type tokenWait struct {
	// paid stays set after the wait, while the request acquires its slots again.
	paid bool
	// since is when the wait began, or zero if the request is not waiting.
	since bucket.Time
	// by is the index of a charge whose bucket is short.
	by int
	// ask is the ID of the ask that paid. It is valid only while inLedgerLines has the request.
	ask uint64
	// sharedUntil is when the ledger's buckets, or the shares, have the tokens at the latest. nodeUntil is the
	// same for node buckets.
	sharedUntil, nodeUntil bucket.Time
	debtor                 waitq.Debtor[*Request]
}

// mayWaitForTokens reports whether a request may wait so long for the key's node bucket or share.
func (ks *keyState) mayWaitForTokens(wait time.Duration) bool {
	return wait > 0 && wait <= ks.rule.QueueTimeout && ks.tokenWaiters < waitq.MaxLine
}

// noteLedgerWait records the wait that the verdict of an admitted ask states, if any.
func (a *Agent) noteLedgerWait(ask *pendingAsk, verdict *wire.Message) {
	if verdict.Span == 0 {
		return
	}
	w := &ask.request.tokens
	w.ask = ask.id
	w.sharedUntil = a.now.Add(verdict.Span)
	a.inLedgerLines[ask.id] = ask.request
	for n, i := range ask.charges {
		if verdict.Items[n].Flags.Has(wire.Queue) && !ask.request.Charges[i].Quota.Shadow {
			w.by = i
		}
	}
}

// admitWhenDue admits a request that has just paid, or has it wait if a bucket lacked the tokens.
func (a *Agent) admitWhenDue(r *Request) {
	a.joinNodeLines(r)
	if a.tokensAreDue(r) {
		a.finish(r, quota.Decision{})
		return
	}
	r.tokens.paid = true
	r.tokens.since = a.now
	r.waitingSince = 0
	a.countTokenWaiter(r, 1)
	a.releaseAcquiredSlots(r)
}

func (a *Agent) joinNodeLines(r *Request) {
	for i, ks := range r.keys {
		charge := &r.Charges[i]
		if ks == nil || ks.rule.QueueTimeout == 0 || ks.nodeBucket == nil || charge.Quota.Shadow {
			continue
		}
		a.lockShard(ks.shard)
		// The cost has been taken. A charge of no cost needs one token.
		need := max(charge.Cost, 1) - charge.Cost
		if wait := ks.nodeBucket.shape.Wait(ks.nodeBucket.read(a.now), need, a.now); wait > 0 {
			r.tokens.by = i
			r.tokens.nodeUntil = max(r.tokens.nodeUntil, a.now.Add(wait))
			r.tokens.debtor.Value = r
			a.lines.Join(&r.tokens.debtor, ks.ref, charge.Cost)
		}
	}
}

func (a *Agent) countTokenWaiter(r *Request, change int) {
	if ks := r.keys[r.tokens.by]; ks != nil {
		a.lockShard(ks.shard)
		ks.tokenWaiters += change
	}
}

func (a *Agent) tokensAreDue(r *Request) bool {
	return a.now >= r.tokens.sharedUntil && (!r.tokens.debtor.InLine() || a.now >= r.tokens.nodeUntil)
}

func (a *Agent) onProceed(ask uint64) {
	r := a.inLedgerLines[ask]
	if r == nil {
		return
	}
	delete(a.inLedgerLines, ask)
	r.tokens.sharedUntil = 0
	if a.tokensAreDue(r) {
		a.resumePaid(r)
	}
}

// serveLines resumes the requests whose tokens have come, the earliest first.
func (a *Agent) serveLines() {
	a.lines.Serve(a.tokensInNodeBucket)
	for _, r := range a.matchingRequests(func(r *Request) bool { return r.tokens.since != 0 && a.tokensAreDue(r) }) {
		a.resumePaid(r)
	}
}

// tokensInNodeBucket returns any number of tokens if a rewrite has removed the bucket.
func (a *Agent) tokensInNodeBucket(ref bucket.Ref) int64 {
	if ks := a.findKey(ref); ks != nil && ks.nodeBucket != nil {
		return ks.nodeBucket.shape.Remaining(ks.nodeBucket.read(a.now))
	}
	return math.MaxInt64
}

func (a *Agent) resumePaid(r *Request) {
	waited := a.now.Sub(r.tokens.since)
	for i := range r.Charges {
		r.Charges[i].Reset = max(0, r.Charges[i].Reset-waited)
	}
	// The wait for tokens does not count against a concurrency quota's queue timeout.
	r.arrived = r.arrived.Add(waited)
	a.leaveLines(r)
	a.runnable = append(a.runnable, r)
}

// advancePaid is advance for a request whose tokens have come, and which lacks only its slots.
func (a *Agent) advancePaid(r *Request) {
	for _, ks := range r.keys {
		if ks != nil {
			a.catchUp(ks)
		}
	}
	if a.acquireSlots(r) {
		a.finish(r, quota.Decision{})
	}
}

func (a *Agent) leaveLines(r *Request) {
	w := &r.tokens
	if w.since == 0 {
		return
	}
	w.since = 0
	a.countTokenWaiter(r, -1)
	a.lines.Leave(&w.debtor)
	if a.inLedgerLines[w.ask] == r {
		delete(a.inLedgerLines, w.ask)
		a.send(wire.Message{Kind: wire.LeaveLine, ID: w.ask})
	}
}

// refundPaid gives back the tokens of a request that paid, and was not admitted after all.
func (a *Agent) refundPaid(r *Request) {
	for i := range r.Charges {
		if charge := &r.Charges[i]; charge.Cost > 0 && !charge.Refused {
			a.refund(charge.Reservation(), charge.Cost)
		}
	}
}
