package audit

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// recovery is what openSpool found.
type recovery struct {
	// last is the position after which the chain goes on.
	last chain
	// damaged says that entries are or may be missing from the end of the spool. lost counts those that are
	// known to be missing and were not delivered.
	damaged bool
	lost    uint64
	// shipped is the last entry before the cursor, or nil if that is not known.
	shipped *chain
}

// openSpool opens or creates the spool in dir.
func openSpool(dir string) (*spool, recovery, error) {
	s := &spool{dir: dir}
	if err := s.findSegments(); err != nil {
		return nil, recovery{}, err
	}
	last, torn, err := s.truncateToLastEntry()
	if err != nil {
		return nil, recovery{}, err
	}
	cursor := int64(readNumber(filepath.Join(dir, cursorFile)))
	found := recovery{last: last}
	shipped, ok := readMark(filepath.Join(dir, shippedFile))
	// The offsets differ if release 0.1 has moved the cursor since.
	if ok && shipped.offset == cursor {
		found.shipped = &shipped.chain
	}
	s.compareWithHead(&found, torn, cursor)
	s.placeCursor(&found, last, cursor)
	return s, found, nil
}

func (s *spool) findSegments() error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		name, isSegment := strings.CutSuffix(entry.Name(), segmentSuffix)
		if start, err := strconv.ParseInt(name, 10, 64); isSegment && err == nil {
			s.segments = append(s.segments, start)
		}
	}
	return err
}

// truncateToLastEntry returns the position of the last complete entry, which is zero if there is none. torn says
// that something followed it.
func (s *spool) truncateToLastEntry() (last chain, torn bool, err error) {
	for ; len(s.segments) > 0; s.segments = s.segments[:len(s.segments)-1] {
		start := s.segments[len(s.segments)-1]
		all, err := os.ReadFile(s.segmentPath(start))
		if err != nil {
			return chain{}, false, err
		}
		for data := wholeLines(all); len(data) > 0; data = wholeLines(data[:len(data)-1]) {
			if last, ok := positionOf(lastLine(data)); ok {
				s.end = start + int64(len(data))
				s.tail, err = os.OpenFile(s.segmentPath(start), os.O_WRONLY, 0)
				if err == nil {
					err = errors.Join(s.tail.Truncate(int64(len(data))), s.tail.Sync())
				}
				return last, torn || len(data) < len(all), err
			}
		}
		torn = torn || len(all) > 0
		if err := os.Remove(s.segmentPath(start)); err != nil {
			return chain{}, false, err
		}
	}
	return chain{}, torn, nil
}

// compareWithHead finds out whether the spool has lost its end, and chooses where the chain goes on so that no id
// is used twice. The head is written after the entries are synced, so a crash can only leave it behind.
func (s *spool) compareWithHead(found *recovery, torn bool, cursor int64) {
	head, ok := readMark(filepath.Join(s.dir, headFile))
	empty := len(s.segments) == 0
	if !ok || (!empty && head.stream != found.last.stream) {
		// Nothing says how far the chain had come, so after any sign of damage a new one starts.
		found.damaged = torn || cursor > s.end
		if torn && cursor <= s.end {
			found.lost = 1
		}
		if found.damaged || empty {
			found.last = newChain()
		}
		return
	}
	if head.seq <= found.last.seq {
		return
	}
	accountedFor := found.last.seq
	if found.shipped != nil && found.shipped.stream == head.stream {
		accountedFor = max(accountedFor, found.shipped.seq)
	}
	found.lost = head.seq - min(head.seq, accountedFor)
	found.damaged = found.lost > 0
	found.last = head.chain
}

// placeCursor puts the cursor inside the spool. If in doubt it ships lines again, since repeats are allowed.
func (s *spool) placeCursor(found *recovery, lastInSpool chain, stored int64) {
	switch {
	case len(s.segments) == 0:
	case stored > s.end && found.shipped != nil && found.shipped.seq >= lastInSpool.seq:
		s.cursor = s.end
	case stored > s.end || stored < s.segments[0]:
		s.cursor = s.segments[0]
	default:
		s.cursor = stored
	}
	s.released = s.cursor
	if found.shipped == nil && len(s.segments) == 0 {
		found.shipped = new(chain)
	}
	writeNumber(filepath.Join(s.dir, cursorFile), uint64(s.cursor))
	if found.shipped == nil {
		_ = os.Remove(filepath.Join(s.dir, shippedFile)) // there may be none
		return
	}
	writeMark(filepath.Join(s.dir, shippedFile), mark{s.cursor, *found.shipped}, false)
}
