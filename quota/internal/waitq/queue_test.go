package waitq

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/quota"
)

// model is a Queue as plain lists.
type model struct {
	entries []*Entry[int]
	// turns lists the callers with entries, in the order of their turns.
	turns []quota.Place
}

func placeOf(e *Entry[int]) quota.Place { return quota.Place{Class: e.Class, Caller: e.Caller} }

func (m *model) backlog(place quota.Place) []*Entry[int] {
	own := slices.DeleteFunc(slices.Clone(m.entries), func(e *Entry[int]) bool { return placeOf(e) != place })
	slices.SortStableFunc(own, func(a, b *Entry[int]) int { return int(a.Arrival - b.Arrival) })
	return own
}

func (m *model) add(e *Entry[int]) {
	m.entries = append(m.entries, e)
	if !slices.Contains(m.turns, placeOf(e)) {
		m.turns = append(m.turns, placeOf(e))
	}
}

func (m *model) remove(e *Entry[int]) {
	m.entries = slices.DeleteFunc(m.entries, func(each *Entry[int]) bool { return each == e })
	m.turns = slices.DeleteFunc(m.turns, func(place quota.Place) bool { return len(m.backlog(place)) == 0 })
}

func (m *model) next() *Entry[int] {
	place := slices.MinFunc(m.turns, func(a, b quota.Place) int { return int(a.Class) - int(b.Class) })
	m.turns = append(slices.DeleteFunc(m.turns, func(each quota.Place) bool { return each == place }), place)
	return m.backlog(place)[0]
}

// weakness is greatest for the entries that a full queue may drop.
func (m *model) weakness(e *Entry[int]) int { return 1000*int(e.Class) + len(m.backlog(placeOf(e))) }

func (m *model) checkVictim(t *testing.T, victim, newcomer *Entry[int]) {
	weakest := m.weakness(slices.MaxFunc(m.entries, func(a, b *Entry[int]) int { return m.weakness(a) - m.weakness(b) }))
	backlog := m.backlog(placeOf(victim))
	if m.weakness(victim) != weakest || (victim != newcomer && (m.weakness(newcomer) == weakest || victim != backlog[len(backlog)-1])) {
		t.Fatalf("the victim for %d is %d", newcomer.Value, victim.Value)
	}
}

func TestAQueueBehavesLikeItsModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var q Queue[int]
	var m model
	for i := range 2000 {
		var gone *Entry[int]
		switch op := random.IntN(24); {
		case op >= q.Len():
			e := &Entry[int]{Value: i, Class: uint8(random.IntN(3)), Caller: quota.Key{byte(random.IntN(4))}, Arrival: int64(i - random.IntN(30))}
			q.Add(e)
			m.add(e)
			m.checkVictim(t, q.Victim(e), e)
			continue
		case op%2 == 0:
			gone = m.entries[random.IntN(len(m.entries))]
		default:
			gone = q.Next()
			if want := m.next(); gone != want {
				t.Fatalf("step %d served %d, want %d", i, gone.Value, want.Value)
			}
		}
		q.Remove(gone)
		m.remove(gone)
		if gone.Queued() || q.Len() != len(m.entries) || len(q.Values()) != q.Len() {
			t.Fatalf("step %d left %d entries and %d values, want %d", i, q.Len(), len(q.Values()), len(m.entries))
		}
	}
}
