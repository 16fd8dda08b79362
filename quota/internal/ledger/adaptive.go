package ledger

import (
	"math"
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// The nodes report the latencies of a key's backend, and the leader runs the one controller that sets the key's
// limit. It changes several times a second, so it stays out of the log. Each node keeps the last Limit that it
// got, and repeats it to the next leader before that one assigns a slot.

// adaptiveLimit is the controller of one key.
type adaptiveLimit struct {
	*adaptive.Controller
	// steppedAt is the time of the controller's last step, under this leader or an earlier one.
	steppedAt bucket.Time
	// inherited says that it has made no step under this leader.
	inherited bool
}

// boundsOf returns false unless ref's quota is adaptive.
func (l *Ledger) boundsOf(ref bucket.Ref) (adaptive.Bounds, bool) {
	d := l.quotas.ByID(ref.Quota)
	if d == nil || d.AdaptiveMin == 0 {
		return adaptive.Bounds{}, false
	}
	return adaptive.Bounds{Min: d.AdaptiveMin, Max: d.MaxFor(ref.Key)}, true
}

// slotLimit returns the number of a key's slots.
func (l *Ledger) slotLimit(ref bucket.Ref) int64 {
	d := l.enforced(ref.Quota)
	if d == nil {
		return math.MaxInt32
	}
	if limit := l.limits.Get(ref); limit != nil {
		if bounds, ok := l.boundsOf(ref); ok {
			return int64(bounds.Clamp(limit.Enforced()))
		}
	}
	return int64(d.MaxFor(ref.Key))
}

func (l *Ledger) slotsHeld(ref bucket.Ref) int {
	if p := l.pools.Get(ref); p != nil {
		return int(p.totalHeld())
	}
	return 0
}

func (l *Ledger) onLatencies(m *wire.Message) {
	ref := m.First().Ref
	bounds, ok := l.boundsOf(ref)
	if !ok {
		return
	}
	limit := l.limits.Get(ref)
	if limit == nil {
		limit = &adaptiveLimit{Controller: adaptive.New(adaptive.State{Limit: bounds.Max}, time.Duration(l.now)), steppedAt: l.now, inherited: true}
		l.limits.Put(ref, limit)
	}
	if limit.Observe(m.Samples(), l.slotsHeld(ref), bounds, time.Duration(l.now)) {
		l.applyStep(ref, limit)
	}
}

// onResumeLimit takes the newest of the limits that the nodes have kept.
func (l *Ledger) onResumeLimit(m *wire.Message) {
	ref := m.First().Ref
	steppedAt := l.now.Add(-m.Span)
	if known := l.limits.Get(ref); known == nil || (known.inherited && known.steppedAt < steppedAt) {
		l.limits.Put(ref, &adaptiveLimit{Controller: adaptive.New(m.LimitState(), time.Duration(l.now)), steppedAt: steppedAt, inherited: true})
	}
}

func (l *Ledger) tickLimits() {
	for ref, limit := range l.limits.All() {
		bounds, ok := l.boundsOf(ref)
		if !ok || l.now.Sub(limit.steppedAt) >= adaptive.Retention {
			l.limits.Delete(ref)
			l.servePoolOf(ref)
		} else if limit.Tick(l.slotsHeld(ref), bounds, time.Duration(l.now)) {
			l.applyStep(ref, limit)
		}
	}
}

// applyStep tells every node the limit, and assigns the slots that it has added.
func (l *Ledger) applyStep(ref bucket.Ref, limit *adaptiveLimit) {
	limit.steppedAt = l.now
	limit.inherited = false
	for _, s := range l.sessions.All() {
		if s.synced {
			l.sendLimit(s, ref, limit)
		}
	}
	l.servePoolOf(ref)
}

func (l *Ledger) servePoolOf(ref bucket.Ref) {
	if p := l.pools.Get(ref); p != nil {
		l.servePool(p)
	}
}

func (l *Ledger) sendLimits(s *session) {
	for ref, limit := range l.limits.All() {
		l.sendLimit(s, ref, limit)
	}
}

func (l *Ledger) sendLimit(s *session, ref bucket.Ref, limit *adaptiveLimit) {
	contended := wire.Contended.If(int64(l.slotsHeld(ref)) > l.slotLimit(ref))
	l.send(s, wire.Message{Kind: wire.Limit, Flags: contended, Span: l.now.Sub(limit.steppedAt), Items: []wire.Item{wire.LimitItem(ref, limit.State())}})
}

// addAdaptiveRows gives the rows of a Usage call the present limits, and lists an idle key whose limit is lowered.
func (l *Ledger) addAdaptiveRows(s *fanOut) {
	for ref, limit := range l.limits.All() {
		bounds, ok := l.boundsOf(ref)
		if !ok || ref.Quota != s.call.First().Quota {
			continue
		}
		slots := int64(bounds.Clamp(limit.State().Limit))
		if row, found := s.rows[ref.Key]; found || slots < int64(bounds.Max) {
			row.Ref = ref
			row.Remaining += slots - row.Amount
			row.Amount = slots
			s.rows[ref.Key] = row
		}
	}
}
