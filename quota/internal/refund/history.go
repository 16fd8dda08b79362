// Package refund works out how much of a refund a bucket may take back.
//
// A refund must leave the bucket as if the tokens had never been taken. Without
// them the bucket would have been full sooner, and a full bucket does not refill.
// So the most that can come back is the least that the bucket has lacked at any
// time since the charge:
//
//	spent
//	 100 |\              |\          A charge of 100 refills to 30 before another
//	     |  \            |  \        request comes. Of a refund of 99, 30 come back.
//	  30 |    \ _ _ _ _ _|
//	     +--------------------> time
//
// A [History] keeps those low points. Without one, [Unrefilled] assumes the worst.
// [Resets] tells whether an operator has wiped the charge out.
//
// Nothing here is safe for concurrent use.
package refund

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// maxMarks bounds a History. Beyond it some refunds are too small, and none too large.
const maxMarks = 32

// History is the low points of one rolling bucket's spending. The zero value knows of none.
type History struct {
	// marks is in order of time. No mark has a lower spent than the one before it.
	marks []mark
}

// mark says that the bucket has lacked at least spent tokens ever since at.
type mark struct {
	at    bucket.Time
	spent float64
}

// Record notes that the bucket's spending changes at now. It must be told of every increase.
func (h *History) Record(before, after float64, now bucket.Time) {
	h.lower(min(before, after))
	if after <= before {
		return
	}
	if len(h.marks) > 0 {
		// The clock may have stepped back.
		now = max(now, h.marks[len(h.marks)-1].at)
	}
	if len(h.marks) == maxMarks {
		h.dropSmallestStep()
	}
	h.marks = append(h.marks, mark{now, after})
}

// lower notes that the spending has fallen to spent. The marks above it become one.
func (h *History) lower(spent float64) {
	if i := slices.IndexFunc(h.marks, func(m mark) bool { return m.spent >= spent }); i >= 0 {
		h.marks[i].spent = spent
		h.marks = h.marks[:i+1]
	}
}

// dropSmallestStep drops the mark that adds least to the one before it.
func (h *History) dropSmallestStep() {
	step := func(i int) float64 { return h.marks[i].spent - h.marks[i-1].spent }
	smallest := 1
	for i := 2; i < len(h.marks); i++ {
		if step(i) < step(smallest) {
			smallest = i
		}
	}
	h.marks = slices.Delete(h.marks, smallest, smallest+1)
}

// Refund returns how much of amount, which was charged at paidAt, comes back to a bucket that now lacks
// spent. That is no less than atLeast, which is what the caller knows without a history. h may be nil.
func (h *History) Refund(amount, atLeast, spent float64, paidAt bucket.Time) float64 {
	if h == nil {
		return atLeast
	}
	h.lower(spent)
	own := len(h.marks) - 1
	for own >= 0 && h.marks[own].at > paidAt {
		own--
	}
	returned := atLeast
	if own >= 0 {
		returned = max(atLeast, min(amount, h.marks[own].spent))
	}
	// Rewrite the past as if the tokens had never been taken, so that no later refund counts on them.
	for i := len(h.marks) - 1; i >= 0; i-- {
		if i >= own {
			h.marks[i].spent = max(0, h.marks[i].spent-returned)
		} else {
			h.marks[i].spent = min(h.marks[i].spent, h.marks[i+1].spent)
		}
	}
	return returned
}

// Unrefilled returns what is left of amount if all that a rolling bucket refills in age has gone to it.
func Unrefilled(shape *bucket.Shape, amount float64, age time.Duration) float64 {
	return max(0, amount-shape.PerSecond()*max(age, 0).Seconds())
}
