package audit

import (
	"cmp"
	"fmt"
	"slices"
)

// maxHoles bounds the memory of one stream. A further hole is a fault at once, and cannot be filled later.
const maxHoles = 100_000

// verifiedStream is what the verifier has seen of one chain. Its chain is the entry with the highest number.
//
// Delivery can put an entry out of order in two ways, and neither is a fault. An entry may be sent ahead of its
// place, and then again in its place. And set-aside entries come late, after a "resend" entry.
type verifiedStream struct {
	chain
	node string
	// holes are the entries that are missing so far, in ascending order.
	holes []hole
	// overtaken holds, by the number of an entry, the fault of the first entry that came after it but belongs
	// before it. A repeat of the entry withdraws the fault.
	overtaken map[uint64]*fault
	// resendBefore is the number below which entries may come late.
	resendBefore uint64
}

// hole is an inclusive range of missing entries.
type hole struct {
	from, to uint64
	// at is the line that follows the hole.
	at   place
	kind holeKind
}

type holeKind uint8

const (
	unexplained holeKind = iota
	// byDamage is followed by an entry which says that the spool was damaged.
	byDamage
	// byInvalidLines has a line without a valid MAC in the place of each entry.
	byInvalidLines
	// beforeExcerpt is what precedes the first entry of an excerpt.
	beforeExcerpt
)

func (h hole) fault() fault {
	text := fmt.Sprintf("entries %d to %d are missing before this line", h.from, h.to)
	if h.from == h.to {
		text = fmt.Sprintf("entry %d is missing before this line", h.from)
	}
	if h.kind == byDamage {
		text += ", which reports that " + damagedSpool
	}
	return fault{at: h.at, text: text, lines: 1}
}

// fill takes seq out of its hole, and reports whether it was in one.
func (s *verifiedStream) fill(seq uint64) bool {
	i, _ := slices.BinarySearchFunc(s.holes, seq, func(h hole, seq uint64) int { return cmp.Compare(h.to, seq) })
	if i == len(s.holes) || s.holes[i].from > seq {
		return false
	}
	below := s.holes[i]
	above := s.holes[i]
	below.to = seq - 1
	above.from = seq + 1
	if above.kind == beforeExcerpt {
		above.kind = unexplained
	}
	parts := slices.DeleteFunc([]hole{below, above}, func(h hole) bool { return h.from > h.to })
	s.holes = slices.Replace(s.holes, i, i+1, parts...)
	return true
}

// noteOvertaken records that entry seq stands after the stream's highest entry.
func (s *verifiedStream) noteOvertaken(seq uint64, at place) {
	if earlier := s.overtaken[s.seq]; earlier != nil {
		earlier.lines++
		return
	}
	s.overtaken[s.seq] = &fault{at: at, text: fmt.Sprintf("entry %d is out of order: it stands after entry %d", seq, s.seq), lines: 1}
}
