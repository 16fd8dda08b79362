package ledger

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// A block by hand takes the two commits of a reset (see reset.go), in the same queue, so a block and a reset take
// effect in the order in which they came. It leaves the tokens as they are, and replaces any block that the key has.
//
// It is stored even for a quota that each node counts by itself. A node's bucket starts from the stored one, so the
// block outlasts a restart.

func (l *Ledger) onBlock(s *session, m *wire.Message) {
	l.onReset(s, m)
	l.next.unconfirmedResets[len(l.next.unconfirmedResets)-1].blockUntil = l.wall().Add(m.Span)
}

// blockedState returns the present state of a bucket, with a block.
func (l *Ledger) blockedState(account *store.Account, key quota.Key, until bucket.Time) bucket.State {
	state, _ := account.Get(key)
	state = account.Shape(key).Advance(state, l.wall())
	state.BlockedUntil = until
	return state
}

// appendBlock records a block. Like a reset, it must follow the checkpoint's changes.
func (l *Ledger) appendBlock(c store.Builder, b *pendingCall) store.Builder {
	d := l.quotaToReset(&b.call)
	if d == nil {
		return c
	}
	account := l.store.Open(d, l.wall())
	c = c.Account(account)
	for _, item := range b.call.Items {
		c = c.Bucket(item.Key, l.blockedState(account, item.Key, b.blockUntil))
	}
	return c
}

// applyBlock makes a committed block in the leader's store, and passes it on to every node.
func (l *Ledger) applyBlock(b pendingCall) {
	if d := l.quotaToReset(&b.call); d != nil {
		account := l.store.Open(d, l.wall())
		for _, item := range b.call.Items {
			l.blockBucket(account, item.Ref, b.blockUntil)
		}
	}
	b.call.Span = max(0, b.blockUntil.Sub(l.wall()))
	l.startFanOut(b.caller, &b.call)
}

func (l *Ledger) blockBucket(account *store.Account, ref bucket.Ref, until bucket.Time) {
	l.closeKey(account, ref.Key)
	state := l.blockedState(account, ref.Key, until)
	// The next checkpoint carries the bucket again, since a reset in the last one may have refilled it after the
	// block was recorded. The state that Follow would restore must have the block too.
	l.markChanged(ref, state)
	changed := &l.changesTo(ref.Quota).keys
	before := changed.Get(ref.Key)
	before.BlockedUntil = until
	changed.Put(ref.Key, before)
	account.Put(ref.Key, state)
	l.sendForget(ref, false)
}
