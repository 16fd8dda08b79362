package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A reset that fails must leave no trace, so it takes two commits and changes nothing before the second.
// The first only confirms that this node still leads. A leader that is cut off thus never appends the reset
// to its log, from where it would be committed if that node led again. The second holds the reset, which
// the leader applies when the followers do.

// resetTimeout is how long a reset may wait for its first commit. After that its caller would give up before
// the second, so the reset is dropped.
const resetTimeout = 2 * time.Second

// pendingCall is an operator's call that the ledger cannot answer yet.
type pendingCall struct {
	caller *session
	call   wire.Message
	since  bucket.Time
	// blockUntil is set for a Block.
	blockUntil bucket.Time
}

func (l *Ledger) newPendingCall(s *session, m *wire.Message) pendingCall {
	call := *m
	call.Items = slices.Clone(m.Items)
	return pendingCall{caller: s, call: call, since: l.now}
}

func (l *Ledger) onReset(s *session, m *wire.Message) {
	l.next.unconfirmedResets = append(l.next.unconfirmedResets, l.newPendingCall(s, m))
	l.urgent = true
}

// confirmResets moves the resets that waited for a commit into the next checkpoint. A caller whose session
// has ended has given up, or sends its reset again.
func (l *Ledger) confirmResets(resets []pendingCall) {
	for _, r := range resets {
		switch {
		case r.caller.ended || l.now.Sub(r.since) >= l.multiplier.Scale(resetTimeout):
		case l.awaitingMembers() || !l.closeBeforeReset(&r.call):
			// A node that has no session yet would never hear of the reset, and a bucket that is not closed
			// yet would lose the last period's count. The next renewal tries again.
			l.next.unconfirmedResets = append(l.next.unconfirmedResets, r)
			l.warmUntil = l.now.Add(leaseIdleTimeout)
		default:
			l.next.resets = append(l.next.resets, r)
			l.next.mustStore = true
			l.urgent = true
		}
	}
}

// quotaToReset returns the quota whose buckets a Reset names, or nil if it has none.
func (l *Ledger) quotaToReset(m *wire.Message) *quota.Definition {
	if d := l.quotas.ByID(m.First().Quota); d != nil && d.Measure != quota.Slots {
		return d
	}
	return nil
}

// appendReset records a reset. It must follow the checkpoint's changes, which it overrides.
func (l *Ledger) appendReset(c store.Builder, m *wire.Message) store.Builder {
	d := l.quotaToReset(m)
	if d == nil {
		return c
	}
	if m.Flags.Has(wire.All) {
		return c.Clear(d.ID)
	}
	c = c.Account(l.store.Open(d, l.wall()))
	for _, item := range m.Items {
		c = c.Bucket(item.Key, bucket.State{})
	}
	return c
}

// applyReset makes a committed reset in the leader's store, and passes it on to every node.
func (l *Ledger) applyReset(r pendingCall) {
	if d := l.quotaToReset(&r.call); d != nil {
		l.refillBuckets(d, &r.call)
		l.resets.Record(&r.call, l.quotas, l.wall())
		// Forget the open grants. Their unused tokens would otherwise come back as a refund of what is
		// spent after the reset.
		for ref := range l.grants.All() {
			if ref.Quota == d.ID && r.call.Covers(ref.Key) {
				l.grants.Delete(ref)
			}
		}
	}
	l.startFanOut(r.caller, &r.call)
}

// refillBuckets refills the buckets that a Reset names. It also drops their changes since the reset's
// checkpoint was cut, or Follow would restore the states from before the reset.
func (l *Ledger) refillBuckets(d *quota.Definition, m *wire.Message) {
	if m.Flags.Has(wire.All) {
		l.store.Drop(d.ID)
		// The quota stays among the changes, since its book may have some.
		if l.next.changes.Has(d.ID) {
			l.next.changes.Put(d.ID, &changes{})
		}
		l.sendForget(bucket.Ref{Quota: d.ID}, true)
		return
	}
	account := l.store.Open(d, l.wall())
	for _, item := range m.Items {
		account.Put(item.Key, bucket.State{})
		if changed := l.next.changes.Get(d.ID); changed != nil {
			changed.keys.Delete(item.Key)
		}
		l.sendForget(item.Ref, false)
	}
}
