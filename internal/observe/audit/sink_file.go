package audit

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
)

// fileSink appends to a file, and opens it again after any failure.
type fileSink struct {
	log      *Log
	path     string
	maxSize  int64
	maxFiles int
	file     *os.File
	// last is the file's last line at the time it was opened. Send uses it to avoid writing a line twice.
	last []byte
}

func newFileSink(log *Log, s *settings.AuditDevice) (sink, error) {
	const defaultMaxFiles = 10
	switch s.Path {
	case "stdout":
		return streamSink{os.Stdout}, nil
	case "stderr":
		return streamSink{os.Stderr}, nil
	}
	f := &fileSink{log: log, path: string(s.Path), maxSize: int64(s.MaxSize), maxFiles: int(cmp.Or(s.MaxFiles, defaultMaxFiles))}
	// Only check that the file can be opened. The sink that this one replaces may still be writing to it, so open
	// must not repair its end yet.
	file, err := f.openFile()
	if err != nil {
		return nil, err
	}
	return f, file.Close()
}

func (f *fileSink) openFile() (*os.File, error) {
	return os.OpenFile(f.path, os.O_RDWR|os.O_CREATE|os.O_APPEND|syscall.O_NONBLOCK, 0o600)
}

// open opens the file, and removes a partial entry that a crash or a full disk left at its end.
func (f *fileSink) open() (err error) {
	f.file, err = f.openFile()
	if err != nil {
		return err
	}
	info, err := f.file.Stat()
	f.last = nil
	if err != nil || info.Size() == 0 || !info.Mode().IsRegular() {
		return err
	}
	end := make([]byte, min(info.Size(), maxBatchBytes))
	if _, err := f.file.ReadAt(end, info.Size()-int64(len(end))); err != nil {
		return err
	}
	whole := wholeLines(end)
	if len(whole) > 0 {
		f.last = bytes.Clone(lastLine(whole))
	}
	switch torn := end[len(whole):]; {
	case len(torn) == 0:
	case bytes.HasPrefix(torn, []byte(entryStart)[:min(len(torn), len(entryStart))]):
		err = f.file.Truncate(info.Size() - int64(len(torn)))
	default:
		// Another program wrote this text. Keep it, and start a new line.
		_, err = f.file.WriteString("\n")
	}
	return err
}

// isDeleted reports whether the open file has lost its last name, so that nobody could read what is written to it.
func (f *fileSink) isDeleted() bool {
	if f.file == nil {
		return false
	}
	info, err := f.file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Nlink == 0
}

func (f *fileSink) Send(ctx context.Context, lines [][]byte) (err error) {
	if f.isDeleted() {
		f.Close()
	}
	if f.file == nil {
		err = f.open()
	}
	// After a crash or a failed write, the file may already hold lines that the cursor has not passed. Skip them.
	lines = lines[1+slices.IndexFunc(lines, func(line []byte) bool { return bytes.Equal(line, f.last) }):]
	for err == nil && len(lines) > 0 {
		lines, err = f.write(ctx, lines)
	}
	if err != nil {
		f.Close()
	}
	return err
}

// write appends the lines that fit under max_size. If any are left, it rotates the file and returns them.
func (f *fileSink) write(ctx context.Context, lines [][]byte) (rest [][]byte, err error) {
	file := f.file
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	regular := info.Mode().IsRegular()
	var data []byte
	if regular && info.Size() == 0 {
		if data, err = f.continuation(lines[0]); err != nil {
			return nil, err
		}
	}
	for first := info.Size() == 0; len(lines) > 0; first = false {
		if regular && f.maxSize > 0 && !first && info.Size()+int64(len(data)+len(lines[0])) > f.maxSize {
			break
		}
		data = append(data, lines[0]...)
		lines = lines[1:]
	}
	// A pipe that nobody reads must not hold up a reload.
	defer context.AfterFunc(ctx, func() { _ = file.SetWriteDeadline(time.Now()) })()
	if _, err = file.Write(data); err == nil && regular {
		err = file.Sync()
	}
	if err == nil && len(lines) > 0 {
		err = f.rotate()
	}
	return lines, err
}

// continuation returns the signed first line of a new file whose first entry, next, is not the first of its
// chain. Without it the verifier could not tell a rotated file from one whose first lines were deleted.
func (f *fileSink) continuation(next []byte) ([]byte, error) {
	l, ok := parseChainFields(next)
	if !ok || l.Seq == 1 {
		return nil, nil
	}
	key, err := f.log.keys.chainKey()
	body := (&entry{Time: time.Now().UTC(), Type: "continuation", Node: f.log.node, NextID: l.ID}).encode()
	line, _ := appendMAC(body[:len(body)-1], 0, key)
	return line, err
}

func (f *fileSink) rotate() error {
	f.Close()
	numbered := func(n int) string { return fmt.Sprintf("%s.%d", f.path, n) }
	for n := f.maxFiles - 1; n >= 1; n-- {
		if err := os.Rename(numbered(n), numbered(n+1)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := os.Rename(f.path, numbered(1)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return f.open()
}

func (f *fileSink) Close() {
	if f.file != nil {
		_ = f.file.Close() // every write was synced, or has failed
		f.file = nil
	}
}

// streamSink is standard output or standard error.
type streamSink struct{ stream *os.File }

func (s streamSink) Send(_ context.Context, lines [][]byte) error {
	_, err := s.stream.Write(bytes.Join(lines, nil))
	return err
}

func (streamSink) Close() {}
