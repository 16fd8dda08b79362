package sim

import "time"

// event is something that happens at a time. Events of one time run in the order in which they were made.
type event struct {
	at     time.Duration
	serial int
	// node is where the event runs, or nil for the world itself. life is node.starts when the event was made.
	node *node
	life int
	run  func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || (e.at == other.at && e.serial < other.serial)
}

// events is a binary heap. It is not built on container/heap, which took a fifth of a run's time.
type events []event

func (h *events) push(e event) {
	*h = append(*h, e)
	all := *h
	i := len(all) - 1
	for ; i > 0 && e.before(&all[(i-1)/2]); i = (i - 1) / 2 {
		all[i] = all[(i-1)/2]
	}
	all[i] = e
}

func (h *events) pop() event {
	all := *h
	first := all[0]
	size := len(all) - 1
	last := all[size]
	i := 0
	for child := 1; child < size; child = 2*i + 1 {
		if child+1 < size && all[child+1].before(&all[child]) {
			child++
		}
		if !all[child].before(&last) {
			break
		}
		all[i] = all[child]
		i = child
	}
	all[i] = last
	*h = all[:size]
	return first
}

func (w *world) after(d time.Duration, run func()) {
	w.serial++
	w.events.push(event{at: w.now + d, serial: w.serial, run: run})
}

// on runs step on n after d, or later if n is frozen then. It does nothing if n has crashed meanwhile.
func (w *world) on(n *node, d time.Duration, step func()) {
	w.serial++
	w.events.push(event{at: w.now + d, serial: w.serial, node: n, life: n.starts, run: step})
}

func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := w.events.pop()
		w.now = e.at
		switch n := e.node; {
		case n == nil:
			e.run()
		case n.starts != e.life || n.agent == nil:
		case w.now < n.frozenUntil:
			w.on(n, n.frozenUntil-w.now+w.between(0, ms), e.run)
		default:
			e.run()
			w.pump(n)
		}
	}
	w.now = end
}
