package audit

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/atomicfile"
)

const rejectedFile = "rejected.log"

// setAside holds the lines that a sink refused while it accepted others, in two files: the one at path, and an
// older one.
type setAside struct {
	path string
	// count is how many lines the files held when they were last looked at.
	count atomic.Int64

	// mu guards the files and size.
	mu sync.Mutex
	// size is the total size of the files that count describes.
	size int64
}

func openSetAside(dir string) *setAside {
	a := &setAside{path: filepath.Join(dir, rejectedFile)}
	a.refresh()
	return a
}

func (a *setAside) olderPath() string { return a.path + ".1" }

func fileSize(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// refresh counts the lines again if the files have changed, as they do when an operator deletes them.
func (a *setAside) refresh() {
	a.mu.Lock()
	defer a.mu.Unlock()
	size := fileSize(a.olderPath()) + fileSize(a.path)
	if size == a.size {
		return
	}
	if lines, err := a.read(); err == nil {
		a.size = size
		a.count.Store(int64(len(lines)))
	}
}

// lines returns every whole line, oldest first.
func (a *setAside) lines() ([][]byte, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.read()
}

// replace leaves only lines. A crash in the middle may leave some lines twice.
func (a *setAside) replace(lines [][]byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	data := bytes.Join(lines, nil)
	stale := []string{a.olderPath()}
	if len(lines) == 0 {
		stale = append(stale, a.path)
	} else if err := atomicfile.Write(a.path, data); err != nil {
		return err
	}
	for _, path := range stale {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	a.size = int64(len(data))
	a.count.Store(int64(len(lines)))
	return nil
}

// read is lines for a caller that holds mu.
func (a *setAside) read() (lines [][]byte, err error) {
	for _, path := range []string{a.olderPath(), a.path} {
		data, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for line := range bytes.Lines(wholeLines(data)) {
			lines = append(lines, line)
		}
	}
	return lines, nil
}

// makeRoom starts a new file if the current one has reached maxSize. That deletes the older file, if mayDelete
// allows it, and returns how many lines were in it.
func (a *setAside) makeRoom(maxSize int64, mayDelete bool) (deleted int, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if fileSize(a.path) < maxSize {
		return 0, nil
	}
	older, _ := os.ReadFile(a.olderPath()) // there is none before the first rotation
	if len(older) > 0 && !mayDelete {
		return 0, fmt.Errorf("%s is full; run \"authd audit resend\", or move that file away", a.path)
	}
	if err := os.Rename(a.path, a.olderPath()); err != nil {
		return 0, err
	}
	deleted = bytes.Count(older, []byte("\n"))
	a.size -= int64(len(older))
	a.count.Add(-int64(deleted))
	return deleted, nil
}

// add returns nil once lines are on disk.
func (a *setAside) add(lines [][]byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	file, err := os.OpenFile(a.path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	before := fileSize(a.path)
	data := bytes.Join(lines, nil)
	var last [1]byte
	if _, err := file.ReadAt(last[:], before-1); err == nil && last[0] != '\n' {
		// A crash cut the last line short. Keep it apart from the new ones.
		data = append([]byte("\n"), data...)
	}
	_, err = file.Write(data)
	if err = cmp.Or(err, file.Sync(), atomicfile.SyncDir(filepath.Dir(a.path))); err != nil {
		return errors.Join(err, file.Truncate(before), file.Close())
	}
	a.size += int64(len(data))
	a.count.Add(int64(len(lines)))
	return file.Close()
}
