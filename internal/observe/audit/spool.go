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

// spool is a device's lines on disk, as one run of bytes cut into segments.
// A segment is named after its offset in that run. One goroutine appends, and
// another reads from the cursor and advances it.
type spool struct {
	dir string
	// tail is the last segment, open for the appender.
	tail *os.File

	mu       sync.Mutex
	segments []int64
	// end counts only bytes that are synced, so that nothing is shipped that a power cut could take back.
	cursor, end int64
}

const (
	segmentSuffix = ".spool"
	cursorFile    = "cursor"
)

func (s *spool) segmentPath(start int64) string {
	return filepath.Join(s.dir, fmt.Sprintf("%020d%s", start, segmentSuffix))
}

// openSpool also returns the end of the chain that the spool holds.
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
	// A cursor that was lost ships the lines again, which delivery at least once allows.
	if len(s.segments) > 0 {
		s.cursor = int64(readNumber(filepath.Join(dir, cursorFile)))
		if s.cursor < s.segments[0] || s.cursor > s.end {
			s.cursor = s.segments[0]
		}
	}
	return s, last, nil
}

// recover cuts off what a crash left half written.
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

func wholeLines(data []byte) []byte { return data[:bytes.LastIndexByte(data, '\n')+1] }

// lastLine takes whole lines.
func lastLine(lines []byte) []byte { return lines[len(wholeLines(lines[:len(lines)-1])):] }

// append puts all of lines on disk, or none.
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
		_ = file.Truncate(end - start) // if this fails too, the next write covers it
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

// read returns the lines at the cursor, up to limit bytes, which no line is longer than.
func (s *spool) read(limit int64) ([]byte, error) {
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

	data := make([]byte, min(limit, until-cursor))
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
		// Waiting would not mend it. The chain shows what is missing.
		s.advance(until - cursor)
		return nil, fmt.Errorf("%s is damaged, so %d bytes of it were skipped", s.segmentPath(start), until-cursor)
	default:
		return nil, err
	}
}

// advance moves the cursor past lines that were shipped. The last segment always stays, for the chain's end.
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

// writeNumber keeps a number that is cheap to lose. It has one width, so that it is overwritten in place, even on a full disk.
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
