package audit

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

// spool stores a device's lines on disk, as one byte stream split into segment files. Each segment is named
// after its offset in that stream. One goroutine appends, and another reads from the cursor and advances it.
type spool struct {
	dir string
	// tail is the last segment, or nil if there is none. Only the appending goroutine uses it.
	tail *os.File

	// mu guards segments, cursor and end.
	mu sync.Mutex
	// segments holds the offset at which each segment starts, in ascending order.
	segments []int64
	// cursor is the offset of the first line that is not yet shipped. Unless the spool is empty, segments[0] <=
	// cursor <= end.
	cursor int64
	// end is the offset after the last line that is synced to disk. Nothing beyond it is
	// shipped, because after a power cut another entry could get the same number.
	end int64
}

const (
	segmentSuffix = ".spool"
	cursorFile    = "cursor"
)

func (s *spool) segmentPath(start int64) string {
	return filepath.Join(s.dir, fmt.Sprintf("%020d%s", start, segmentSuffix))
}

// openSpool opens or creates the spool in dir, and returns the position of its last entry.
func openSpool(dir string) (*spool, chain, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, chain{}, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, chain{}, err
	}
	s := &spool{dir: dir}
	for _, entry := range entries {
		name, isSegment := strings.CutSuffix(entry.Name(), segmentSuffix)
		if start, err := strconv.ParseInt(name, 10, 64); isSegment && err == nil {
			s.segments = append(s.segments, start)
		}
	}
	last, err := s.recover()
	if err != nil {
		return nil, chain{}, err
	}
	// If the cursor is lost or out of range, ship everything again. Delivery is at least once, so repeats are
	// allowed.
	if len(s.segments) > 0 {
		s.cursor = int64(readNumber(filepath.Join(dir, cursorFile)))
		if s.cursor < s.segments[0] || s.cursor > s.end {
			s.cursor = s.segments[0]
		}
	}
	return s, last, nil
}

// recover truncates the spool after its last complete entry, and returns that entry's position. If there is
// none, it starts a new chain.
func (s *spool) recover() (chain, error) {
	for ; len(s.segments) > 0; s.segments = s.segments[:len(s.segments)-1] {
		start := s.segments[len(s.segments)-1]
		data, err := os.ReadFile(s.segmentPath(start))
		if err != nil {
			return chain{}, err
		}
		for data = wholeLines(data); len(data) > 0; data = wholeLines(data[:len(data)-1]) {
			if l, ok := parseChainFields(lastLine(data)); ok {
				stream, _ := splitID(l.ID)
				s.end = start + int64(len(data))
				s.tail, err = os.OpenFile(s.segmentPath(start), os.O_WRONLY, 0)
				if err == nil {
					err = errors.Join(s.tail.Truncate(int64(len(data))), s.tail.Sync())
				}
				return chain{stream, l.Seq, l.MAC}, err
			}
		}
		if err := os.Remove(s.segmentPath(start)); err != nil {
			return chain{}, err
		}
	}
	// An old cursor would point into the middle of the new lines.
	return newChain(), os.RemoveAll(filepath.Join(s.dir, cursorFile))
}

// wholeLines returns data up to and including its last newline.
func wholeLines(data []byte) []byte { return data[:bytes.LastIndexByte(data, '\n')+1] }

// lastLine returns the last of lines, which must end with a newline.
func lastLine(lines []byte) []byte { return lines[len(wholeLines(lines[:len(lines)-1])):] }

// append writes and syncs all of lines, or none. It starts a new segment if the last has reached segmentSize.
func (s *spool) append(lines []byte, segmentSize int64) error {
	s.mu.Lock()
	start := s.end
	end := s.end
	if s.tail != nil {
		start = s.segments[len(s.segments)-1]
	}
	s.mu.Unlock()
	file := s.tail
	if file == nil || end-start >= segmentSize {
		var err error
		if file, err = os.OpenFile(s.segmentPath(end), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		start = end
	}
	_, err := file.WriteAt(lines, end-start)
	if err = cmp.Or(err, file.Sync()); err == nil && file != s.tail {
		err = atomicfile.SyncDir(s.dir)
	}
	if err != nil {
		_ = file.Truncate(end - start) // if this fails too, the next write overwrites it
		if file != s.tail {
			_ = file.Close()
		}
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if file != s.tail {
		s.close()
		s.tail = file
		s.segments = append(s.segments, start)
	}
	s.end += int64(len(lines))
	return nil
}

// positions returns the offsets of the first line not yet shipped, and of the next one to be appended.
func (s *spool) positions() (cursor, end int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cursor, s.end
}

// read returns whole lines from the cursor on: at most maxBytes, and from one segment. It does not advance the
// cursor, except to skip a damaged segment.
func (s *spool) read(maxBytes int64) ([]byte, error) {
	s.mu.Lock()
	if s.cursor == s.end {
		s.mu.Unlock()
		return nil, nil
	}
	cursor := s.cursor
	until := s.end
	next, _ := slices.BinarySearch(s.segments, cursor+1)
	start := s.segments[next-1]
	if next < len(s.segments) {
		until = s.segments[next]
	}
	s.mu.Unlock()

	data := make([]byte, min(maxBytes, until-cursor))
	file, err := os.Open(s.segmentPath(start))
	if err == nil {
		var size int
		size, err = file.ReadAt(data, cursor-start)
		data = wholeLines(data[:size])
		_ = file.Close() // it was only read
	}
	switch {
	case err == nil && len(data) > 0, errors.Is(err, io.EOF) && len(data) > 0:
		return data, nil
	case err == nil, errors.Is(err, io.EOF), errors.Is(err, os.ErrNotExist):
		// The segment is missing or truncated, so a retry would fail too. Skip it; verifying the chain will show which
		// entries were lost.
		s.advance(until - cursor)
		return nil, fmt.Errorf("%s is damaged, so %d bytes of it were skipped", s.segmentPath(start), until-cursor)
	default:
		return nil, err
	}
}

// advance moves the cursor past size shipped bytes, and deletes the segments that lie wholly before it. The
// last segment always stays, because a restart reads the chain's position from it.
func (s *spool) advance(size int64) {
	s.mu.Lock()
	s.cursor += size
	cursor := s.cursor
	next, _ := slices.BinarySearch(s.segments, cursor+1)
	shipped := s.segments[:next-1]
	s.segments = s.segments[next-1:]
	s.mu.Unlock()
	// If any of this fails, a restart ships some lines again.
	for _, start := range shipped {
		_ = os.Remove(s.segmentPath(start))
	}
	writeNumber(filepath.Join(s.dir, cursorFile), uint64(cursor))
}

func (s *spool) close() {
	if s.tail != nil {
		_ = s.tail.Close() // every write was synced
	}
}

// writeNumber stores a number whose loss is tolerable: it does not sync, and ignores errors. The fixed width
// lets it overwrite the file in place, which works even on a full disk.
func writeNumber(path string, number uint64) {
	if file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
		_, _ = fmt.Fprintf(file, "%020d\n", number)
		_ = file.Close()
	}
}

// readNumber returns zero if the number was lost.
func readNumber(path string) uint64 {
	data, _ := os.ReadFile(path)
	number, err := strconv.ParseUint(strings.TrimSpace(string(data)), 10, 63)
	if err != nil {
		return 0
	}
	return number
}
