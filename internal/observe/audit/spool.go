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

	// mu guards the fields below.
	mu sync.Mutex
	// segments holds the offset at which each segment starts, in ascending order.
	segments []int64
	// cursor is the offset of the first line that is not yet shipped. Unless the spool is empty, segments[0] <=
	// released <= cursor <= end.
	cursor int64
	// released is the offset of the first line that the sink could still lose. It is the cursor that is stored.
	released int64
	// end is the offset after the last line that is synced to disk. Nothing beyond it is
	// shipped, because after a power cut another entry could get the same number.
	end int64
	// newest is the last line that was appended.
	newest []byte
}

const (
	segmentSuffix = ".spool"
	cursorFile    = "cursor"
	// headFile and shippedFile hold the marks of the spool's end and of its stored cursor.
	headFile    = "head"
	shippedFile = "shipped"
)

func (s *spool) segmentPath(start int64) string {
	return filepath.Join(s.dir, fmt.Sprintf("%020d%s", start, segmentSuffix))
}

// wholeLines returns data up to and including its last newline.
func wholeLines(data []byte) []byte { return data[:bytes.LastIndexByte(data, '\n')+1] }

// lastLine returns the last of lines, which must end with a newline.
func lastLine(lines []byte) []byte { return lines[len(wholeLines(lines[:len(lines)-1])):] }

// append writes and syncs all of lines, or none. last is the position of the last line. It starts a new
// segment if the last has reached segmentSize, or was cut or deleted by another program.
func (s *spool) append(lines []byte, last chain, segmentSize int64) error {
	s.mu.Lock()
	start := s.end
	end := s.end
	if s.tail != nil {
		start = s.segments[len(s.segments)-1]
	}
	s.mu.Unlock()
	file := s.tail
	if file == nil || end-start >= segmentSize || fileSize(s.segmentPath(start)) < end-start {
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
	writeMark(filepath.Join(s.dir, headFile), mark{end + int64(len(lines)), last}, false)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.newest = bytes.Clone(lastLine(lines))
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

// damageError means that the next size bytes of the spool can never be read.
type damageError struct{ size int64 }

func (e damageError) Error() string { return fmt.Sprintf("%d bytes of the spool are damaged", e.size) }

// read returns whole lines from the cursor on: at most maxBytes, and from one segment. It does not advance the
// cursor.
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
		// The segment is missing or truncated, so a retry would fail too.
		return nil, damageError{until - cursor}
	default:
		return nil, err
	}
}

// advance moves the cursor past size bytes, and returns its new offset. The bytes stay until they are released.
func (s *spool) advance(size int64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cursor += size
	return s.cursor
}

// rewind moves the cursor back to the first line that is not released.
func (s *spool) rewind() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cursor = s.released
}

// release stores upTo as the place at which a restart resumes, and deletes the segments that lie wholly before it.
// The last segment always stays, because a restart reads the chain's position from it.
func (s *spool) release(upTo mark) {
	s.mu.Lock()
	s.released = upTo.offset
	next, _ := slices.BinarySearch(s.segments, upTo.offset+1)
	shipped := s.segments[:next-1]
	s.segments = s.segments[next-1:]
	s.mu.Unlock()
	// If any of this fails, a restart ships some lines again. The mark is synced before a segment is deleted,
	// or a power cut would make that segment look lost.
	writeMark(filepath.Join(s.dir, shippedFile), upTo, len(shipped) > 0)
	writeNumber(filepath.Join(s.dir, cursorFile), uint64(upTo.offset))
	for _, start := range shipped {
		_ = os.Remove(s.segmentPath(start))
	}
}

// newestLine returns the last line that was appended since the spool was opened, or nil.
func (s *spool) newestLine() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.newest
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
