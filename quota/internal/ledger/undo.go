package ledger

import (
	"io"
	"iter"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
)

// The leader's store runs ahead of the log. What is not committed must outlast
// neither its reign nor a restart: the next leader's checkpoints would replace
// some of it and leave the rest, so that a charge could be lost or made twice.

// Apply applies a committed checkpoint.
func (l *Ledger) Apply(checkpoint []byte, now bucket.Time) error {
	l.advanceClock(now)
	id := store.Checkpoint(checkpoint).ID()
	if l.term != 0 && l.baseCheckpointID < id && id <= l.lastCheckpointID {
		if id == l.lastCheckpointID && l.inFlight != nil {
			l.markApplied(l.inFlight)
		}
		return nil
	}
	// Only a later leader's checkpoint can follow this ledger's opening in the log.
	l.Follow()
	return l.store.Apply(checkpoint, l.quotas, l.now)
}

func (l *Ledger) markApplied(cut *pendingCheckpoint) {
	for _, r := range cut.receipts {
		l.store.PutReceipt(r.node, r.receipt)
	}
	cut.applied = true
	cut.receipts = nil
}

// uncommitted visits the changes that the log may lack, the latest first.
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

// Follow closes the ledger. The nodes take their questions to the next one.
func (l *Ledger) Follow() {
	for d, changed := range l.uncommitted() {
		account := l.store.Open(d, l.now)
		for key, before := range changed.keys.All() {
			account.Put(key, before)
		}
	}
	l.leaderState = leaderState{}
}

// Snapshot captures the committed accounts, to be written while the ledger carries on.
func (l *Ledger) Snapshot() io.WriterTo {
	for d := range l.uncommitted() {
		l.store.Open(d, l.now)
	}
	snapshot := l.store.Snapshot()
	for d, changed := range l.uncommitted() {
		for key, before := range changed.keys.All() {
			snapshot.Amend(d.ID, key, before)
		}
	}
	return snapshot
}

// rewrite carries an account over to a new revision, along with the states that it would go back to.
func (l *Ledger) rewrite(account *store.Account, d *quota.Definition) {
	old := account.Rule
	l.store.Open(d, l.now)
	for _, p := range [...]*pendingCheckpoint{&l.next, l.inFlight} {
		if p == nil || !p.changes.Has(d.ID) {
			continue
		}
		keys := &p.changes.Get(d.ID).keys
		for key, before := range keys.All() {
			keys.Put(key, old.Shape(key).Carry(before, account.Shape(key), l.now))
		}
	}
	l.changesTo(d.ID)
	l.sendForget(bucket.Ref{Quota: d.ID}, true)
}
