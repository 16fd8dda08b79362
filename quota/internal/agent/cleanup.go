package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// cleanupState is the progress of the background work that frees keys and slots.
type cleanupState struct {
	sweepCursor cursor
	// sweepAt is when the next pass of sweep may start.
	sweepAt bucket.Time
	// trimAt is when trimSlots next runs.
	trimAt bucket.Time
}

// cursor is a position among all the keys: an index into Agent.quotaStates, and one into that quota's
// keys.
type cursor struct{ quota, key int }

// keyAt returns the key at or after c, up to date and with its shard locked. At the end it returns nil and rewinds c.
func (a *Agent) keyAt(c *cursor) *keyState {
	for ; c.quota < a.quotaStates.Len(); c.quota, c.key = c.quota+1, 0 {
		if keys := a.quotaStates.At(c.quota).keys; c.key < len(keys) {
			a.catchUp(keys[c.key])
			return keys[c.key]
		}
	}
	*c = cursor{}
	return nil
}

// sweep drops idle keys, a bounded number at each tick.
func (a *Agent) sweep() {
	if a.now < a.sweepAt {
		return
	}
	for budget := 2048 + a.keyCount/512; budget > 0; budget-- {
		ks := a.keyAt(&a.sweepCursor)
		if ks == nil {
			a.endSweep()
			return
		}
		if a.keyIdle(ks) {
			a.dropKey(ks)
		} else {
			if ks.blockedHere(a.now) {
				a.quotaStates.At(a.sweepCursor.quota).blockedSoFar++
			}
			a.sweepCursor.key++
			// A key that stays costs eight times as much, so the sweep is slow where there is little to
			// drop.
			budget -= 7
		}
	}
}

func (a *Agent) endSweep() {
	a.sweepAt = a.now.Add(250 * time.Millisecond)
	for _, qs := range a.quotaStates.All() {
		qs.blocked = qs.blockedSoFar
		qs.blockedSoFar = 0
	}
}

func (ks *keyState) inUse() bool { return ks.pins > 0 || ks.slots != nil || ks.grant != nil }

// keyIdle reports whether ks can be dropped with nothing lost.
func (a *Agent) keyIdle(ks *keyState) bool {
	// A cached refusal keeps its keyState for at most refusalRetention. After that the state is freed, and
	// the next request asks the ledger again.
	keepRefusal := ks.refusal != nil && a.now < min(ks.refusal.until, ks.refusal.receivedAt.Add(refusalRetention))
	return a.dropShareIfIdle(ks) && !ks.inUse() && !keepRefusal && (ks.nodeBucket == nil || ks.nodeBucket.read(a.now).Idle())
}
