package audit

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

// Verifier checks audit lines against their chains. The lines of several nodes and devices may be mixed.
type Verifier struct {
	// Partial allows a chain to start anywhere, for an excerpt.
	Partial bool
	// Unordered allows the lines to stand in any order, for an export from a collector.
	Unordered bool

	// Entries counts distinct entries. Repeats counts the copies that at-least-once delivery added.
	Entries, Repeats int
	// Dropped is the number of entries that the "gap" entries report as lost.
	Dropped uint64
	// Faults describes the first maxFaults problems, and FaultCount counts them all. Each Read sets both anew,
	// since a later file may hold an entry that was missing.
	Faults     []string
	FaultCount int

	keys    [][]byte
	streams map[string]*verifiedStream
	// at is the line that is being checked.
	at place
	// final holds the first faults that no later line can withdraw, and unlisted counts the rest.
	final    []fault
	unlisted int
	// invalid holds the first lines without a valid MAC. One is withdrawn if it proves to be the start of a later
	// entry: a connection broke in the middle of that entry, which was then sent again.
	invalid []invalidLine
	// invalidInARow counts the lines without a valid MAC since the last valid one. Each may have been an entry, so
	// as many missing entries are not reported again.
	invalidInARow uint64
}

// place is a line of a file. order counts lines across files.
type place struct {
	file        string
	line, order int
}

type fault struct {
	at   place
	text string
	// lines is how many lines are at fault in this way.
	lines int
}

type invalidLine struct {
	at   place
	text []byte
}

const maxFaults = 50

// NewVerifier returns a Verifier for the given chain keys, which are in hexadecimal.
func NewVerifier(keys []string) (*Verifier, error) {
	if len(keys) == 0 {
		return nil, errors.New("there is no audit key; `authd audit keys` prints the keys")
	}
	v := &Verifier{streams: map[string]*verifiedStream{}}
	for _, encoded := range keys {
		key, err := hex.DecodeString(encoded)
		if err != nil {
			return nil, errors.New("a chain key is not hexadecimal; `authd audit keys` prints the keys")
		}
		v.keys = append(v.keys, key)
	}
	return v, nil
}

// Read checks the lines of one file, which may be compressed. Call it for rotated files from the oldest to the newest.
func (v *Verifier) Read(name string, r io.Reader) error {
	text, closeText, err := openText(r)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	defer closeText()
	scanner := bufio.NewScanner(text)
	scanner.Buffer(nil, 2*maxBatchBytes)
	v.at.file = name
	for v.at.line = 1; scanner.Scan(); v.at.line++ {
		v.at.order++
		if line := entryIn(scanner.Bytes()); len(line) > 0 {
			v.check(line)
		}
	}
	v.listFaults()
	if err := scanner.Err(); err != nil {
		return fmt.Errorf("%s: line %d: %w", name, v.at.line, err)
	}
	return nil
}

func (v *Verifier) parse(line []byte) (chainFields, bool) {
	l, ok := parseChainFields(line)
	return l, ok && slices.ContainsFunc(v.keys, func(key []byte) bool { return hasValidMAC(line, key) })
}

func (v *Verifier) check(line []byte) {
	l, ok := v.parse(line)
	if second := bytes.LastIndex(line, []byte(entryStart)); !ok && second > 0 {
		// A receiver may put the first line of a new connection straight after the broken end of the old one.
		if l, ok = v.parse(line[second:]); ok {
			v.noteInvalid(line[:second])
			line = line[second:]
		}
	}
	if !ok {
		v.noteInvalid(line)
		return
	}
	v.invalid = slices.DeleteFunc(v.invalid, func(earlier invalidLine) bool { return bytes.HasPrefix(line, earlier.text) })
	if l.NextID == "" {
		v.checkEntry(l)
	} else if name, next := splitID(l.NextID); v.streams[name] == nil {
		v.startStream(name, l.Node, next)
	}
	v.invalidInARow = 0
}

func (v *Verifier) noteInvalid(line []byte) {
	v.invalidInARow++
	if len(v.invalid) < maxFaults {
		v.invalid = append(v.invalid, invalidLine{v.at, bytes.Clone(line)})
	} else {
		v.unlisted++
	}
}

func (v *Verifier) noteFinal(f fault) {
	if len(v.final) < maxFaults {
		v.final = append(v.final, f)
	} else {
		v.unlisted++
	}
}

// startStream adds a stream that expects entry first.
func (v *Verifier) startStream(name, node string, first uint64) *verifiedStream {
	s := &verifiedStream{chain: chain{stream: name, seq: first - 1}, node: node, overtaken: map[uint64]*fault{}}
	if v.Unordered && first > 1 {
		s.holes = []hole{{from: 1, to: first - 1, at: v.at, kind: beforeExcerpt}}
	}
	v.streams[name] = s
	return s
}

func (v *Verifier) checkEntry(l chainFields) {
	name, seq := splitID(l.ID)
	s := v.streams[name]
	if s == nil && v.Partial {
		s = v.startStream(name, l.Node, seq)
	} else if s == nil {
		s = v.startStream(name, l.Node, 1)
	}
	switch {
	case seq > s.seq:
		v.extend(s, l)
	case !s.fill(seq):
		v.Repeats++
		delete(s.overtaken, seq)
		return
	case !v.Unordered && seq >= s.resendBefore:
		s.noteOvertaken(seq, v.at)
	}
	v.Entries++
	v.Dropped += l.Dropped
	if l.Type == "resend" {
		v.expectResent(l.Node)
	}
}

// extend moves the stream on to l, and notes any break in the chain.
func (v *Verifier) extend(s *verifiedStream, l chainFields) {
	missing := hole{from: s.seq + 1, to: l.Seq - 1, at: v.at}
	if l.Type == "gap" && l.Error == damagedSpool {
		missing.kind = byDamage
	} else if l.Seq-missing.from <= v.invalidInARow {
		missing.kind = byInvalidLines
	}
	switch {
	case missing.from > missing.to:
		if s.mac != "" && l.Prev != s.mac {
			v.noteFinal(fault{at: v.at, text: fmt.Sprintf("entry %d does not follow from the entry before it", l.Seq), lines: 1})
		}
	case len(s.holes) < maxHoles:
		s.holes = append(s.holes, missing)
	default:
		v.noteFinal(missing.fault())
	}
	s.seq = l.Seq
	s.mac = l.MAC
}

// expectResent covers each stream of the node, since set-aside entries may be from an earlier chain of the device.
func (v *Verifier) expectResent(node string) {
	for _, s := range v.streams {
		if s.node == node {
			s.resendBefore = s.seq
		}
	}
}

func (v *Verifier) listFaults() {
	faults := slices.Clone(v.final)
	for _, line := range v.invalid {
		faults = append(faults, fault{at: line.at, text: "this line was changed, or is not an entry of this cluster", lines: 1})
	}
	for _, s := range v.streams {
		for _, h := range s.holes {
			if h.kind != beforeExcerpt && (h.kind != byInvalidLines || len(v.invalid) == 0) {
				faults = append(faults, h.fault())
			}
		}
		for _, f := range s.overtaken {
			faults = append(faults, *f)
		}
	}
	slices.SortStableFunc(faults, func(a, b fault) int { return cmp.Compare(a.at.order, b.at.order) })
	v.Faults = nil
	v.FaultCount = v.unlisted
	for _, f := range faults {
		v.FaultCount += f.lines
		if len(v.Faults) < maxFaults {
			v.Faults = append(v.Faults, fmt.Sprintf("%s: line %d: %s", f.at.file, f.at.line, f.text))
		}
	}
}

// LastIDs returns the id at which each chain ends. Lines deleted from the end of a file leave no trace, so the
// only check for that is to compare these ids with another copy.
func (v *Verifier) LastIDs() (ids []string) {
	for _, name := range slices.Sorted(maps.Keys(v.streams)) {
		ids = append(ids, v.streams[name].id())
	}
	return ids
}
