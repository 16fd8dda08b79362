package audit

import (
	"bufio"
	"bytes"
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

	// Entries counts distinct entries. Repeats counts the copies that at-least-once delivery added.
	Entries, Repeats int
	// Dropped is the number of entries that the "gap" entries report as lost.
	Dropped uint64
	// Faults describes the first maxFaults problems, and FaultCount counts them all.
	Faults     []string
	FaultCount int

	keys    [][]byte
	streams map[string]*verifiedStream
	// invalidLines counts the lines without a valid MAC since the last valid one. Each is already reported and may
	// have been an entry, so as many missing entries are not reported again.
	invalidLines uint64
}

type verifiedStream struct {
	chain
	// holes are the inclusive ranges of sequence numbers that were missing. An entry that later falls in one is
	// out of order, and not a repeat.
	holes [][2]uint64
}

const maxFaults = 50

// NewVerifier returns a Verifier for the given chain keys, which are in hexadecimal.
func NewVerifier(keys []string) (*Verifier, error) {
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

// Read checks the lines of one file. Call it for rotated files from the oldest to the newest.
func (v *Verifier) Read(name string, r io.Reader) error {
	scanner := bufio.NewScanner(r)
	scanner.Buffer(nil, maxBatchBytes)
	number := 1
	for ; scanner.Scan(); number++ {
		// Skip the header that a syslog daemon puts before the entry.
		line := bytes.TrimSpace(scanner.Bytes())
		line = line[max(0, bytes.Index(line, []byte(`{"time":`))):]
		if len(line) == 0 {
			continue
		}
		if fault := v.check(line); fault != "" {
			v.FaultCount++
			if v.FaultCount <= maxFaults {
				v.Faults = append(v.Faults, fmt.Sprintf("%s: line %d: %s", name, number, fault))
			}
		}
	}
	if err := scanner.Err(); err != nil {
		return fmt.Errorf("%s: line %d: %w", name, number, err)
	}
	return nil
}

func (v *Verifier) check(line []byte) (fault string) {
	l, ok := parseChainFields(line)
	if !ok || !slices.ContainsFunc(v.keys, func(key []byte) bool { return hasValidMAC(line, key) }) {
		v.invalidLines++
		return "this line was changed, or is not an entry of this cluster"
	}
	excused := v.invalidLines
	v.invalidLines = 0
	if l.NextID != "" {
		if name, next := splitID(l.NextID); v.streams[name] == nil {
			v.streams[name] = &verifiedStream{chain: chain{stream: name, seq: next - 1}}
		}
		return ""
	}
	name, seq := splitID(l.ID)
	s := v.streams[name]
	if s == nil {
		s = &verifiedStream{chain: chain{stream: name}}
		v.streams[name] = s
		if v.Partial {
			s.seq = seq - 1
		}
	}
	if seq <= s.seq {
		if slices.ContainsFunc(s.holes, func(hole [2]uint64) bool { return hole[0] <= seq && seq <= hole[1] }) {
			v.Entries++
			return fmt.Sprintf("entry %d is out of order: it stands after entry %d", seq, s.seq)
		}
		v.Repeats++
		return ""
	}
	v.Entries++
	v.Dropped += l.Dropped
	return s.extend(l, excused)
}

// extend moves the stream on to l, and describes any break in the chain. Up to excused missing entries are not
// reported.
func (s *verifiedStream) extend(l chainFields, excused uint64) (fault string) {
	switch missing := l.Seq - s.seq - 1; {
	case missing == 0 && s.mac != "" && l.Prev != s.mac:
		fault = fmt.Sprintf("entry %d does not follow from the entry before it", l.Seq)
	case missing <= excused:
	case missing == 1:
		fault = fmt.Sprintf("entry %d is missing before this line", l.Seq-1)
	default:
		fault = fmt.Sprintf("entries %d to %d are missing before this line", s.seq+1, l.Seq-1)
	}
	if fault != "" && len(s.holes) < maxFaults {
		s.holes = append(s.holes, [2]uint64{s.seq + 1, l.Seq - 1})
	}
	s.seq = l.Seq
	s.mac = l.MAC
	return fault
}

// LastIDs returns the id at which each chain ends. Lines deleted from the end of a file leave no trace, so the
// only check for that is to compare these ids with another copy.
func (v *Verifier) LastIDs() (ids []string) {
	for _, name := range slices.Sorted(maps.Keys(v.streams)) {
		ids = append(ids, fmt.Sprintf("%s-%d", name, v.streams[name].seq))
	}
	return ids
}
