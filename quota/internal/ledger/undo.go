package ledger

import (
	"io"
	"iter"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// The leader's store runs ahead of the log. An uncommitted change must survive neither the end of the term
// nor a restart. The next leader's checkpoints would replace some such changes and leave others, so that a
// charge could be lost or made twice. Follow and Snapshot therefore undo them.

// Apply applies a committed checkpoint. A leader skips its own, and becomes a follower on seeing any
// other.
func (l *Ledger) Apply(checkpoint []byte, now bucket.Time) error {
	l.advanceClock(now)
	id := store.Checkpoint(checkpoint).ID()
	if l.term != 0 && l.baseCheckpointID < id && id <= l.lastCheckpointID {
		if id == l.lastCheckpointID && l.inFlight != nil {
			l.markApplied(l.inFlight)
		}
		return nil
	}
	if l.committed.has(id) {
		return nil
	}
	// If this ledger is open, the checkpoint is a later leader's, since all earlier ones were applied
	// before Lead.
	l.Follow()
	return l.store.Apply(checkpoint, l.quotas, l.wall())
}

// markApplied notes that a checkpoint is committed, and puts its receipts and resets into the store.
func (l *Ledger) markApplied(cut *pendingCheckpoint) {
	for _, r := range cut.receipts {
		l.store.PutReceipt(r.node, r.receipt)
	}
	for _, r := range cut.resets {
		if r.call.Kind == wire.Block {
			l.applyBlock(r)
		} else {
			l.applyReset(r)
		}
	}
	cut.applied = true
	cut.receipts = nil
	cut.resets = nil
}

// uncommitted visits the changes that the log may lack. The latest come first, so that the oldest state is
// the last to be restored.
func (l *Ledger) uncommitted() iter.Seq2[*quota.Definition, *changes] {
	return func(yield func(*quota.Definition, *changes) bool) {
		for _, p := range [...]*pendingCheckpoint{&l.next, l.inFlight} {
			if p == nil || p.applied {
				continue
			}
			for id, changed := range p.changes.All() {
				if d := l.quotas.ByID(id); d != nil && !yield(d, changed) {
					return
				}
			}
		}
	}
}

// Follow closes the ledger and undoes its uncommitted changes. The nodes resend their unanswered asks and
// unsettled spends to the next leader.
func (l *Ledger) Follow() {
	for d, changed := range l.uncommitted() {
		account := l.store.Open(d, l.wall())
		for key, before := range changed.keys.All() {
			l.putNamed(account, key, before)
		}
	}
	l.undoEntries(l.store.PutEntry)
	l.leaderState = leaderState{}
}

// Snapshot captures the committed accounts, to be written while the ledger carries on.
func (l *Ledger) Snapshot() io.WriterTo {
	for d := range l.uncommitted() {
		l.store.Open(d, l.wall())
	}
	snapshot := l.store.Snapshot(l.level)
	for d, changed := range l.uncommitted() {
		for key, before := range changed.keys.All() {
			snapshot.Amend(d.ID, key, before)
			if d.Period != quota.Rolling {
				snapshot.AmendWholeName(d.ID, key, l.names.get(key))
			}
		}
	}
	l.undoEntries(snapshot.AmendEntry)
	return snapshot
}

// rewrite converts an account to a new revision of its quota, along with the states that Follow would
// restore.
func (l *Ledger) rewrite(account *store.Account, d *quota.Definition) {
	l.closeBeforeRewrite(account, d)
	old := account.Rule
	l.resets.RecordRewrite(old.Definition, d, l.quotas, l.wall())
	l.store.Open(d, l.wall())
	for _, p := range [...]*pendingCheckpoint{&l.next, l.inFlight} {
		if p == nil || !p.changes.Has(d.ID) {
			continue
		}
		keys := &p.changes.Get(d.ID).keys
		for key, before := range keys.All() {
			keys.Put(key, old.Shape(key).Carry(before, account.Shape(key), l.wall()))
		}
	}
	l.changesTo(d.ID)
	l.markReshaped(old, account)
	l.sendForget(bucket.Ref{Quota: d.ID}, true)
}
