package audit

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// A process that has been replaced no longer owns the spools, but still has requests in flight. It writes their
// entries to a file in lateFolder, which it keeps locked. Whoever owns the spools adopts the file once the lock is free.
const (
	lateDir       = "late"
	adoptInterval = time.Second
)

// audience says which devices an entry is for. It is the first byte of a line in a late file.
type audience byte

const (
	allDevices     audience = 'a'
	verboseDevices audience = 'v'
)

func (set *deviceSet) of(a audience) []*device {
	if a == verboseDevices {
		return set.verbose
	}
	return set.all
}

// distribute gives an entry to its devices, or after HandOver to the next process.
func (l *Log) distribute(a audience, body []byte) {
	l.switchMu.RLock()
	defer l.switchMu.RUnlock()
	set := l.active.Load()
	if set.late == nil {
		for _, d := range set.of(a) {
			d.add(body, false)
		}
	} else if _, err := set.late.Write(slices.Concat([]byte{byte(a)}, body, []byte("\n"))); err != nil {
		l.logger.Error("the entry of a request that outlasted the upgrade is lost", "error", err)
	}
}

// HandOver frees the spools for another process, and keeps for it the entries of the requests that end before Close.
func (l *Log) HandOver() {
	l.stopAdopting()
	set := l.active.Load()
	if len(set.all) == 0 {
		return
	}
	// The closed devices still tell which entries are wanted.
	next := &deviceSet{all: set.all, verbose: set.verbose}
	var err error
	next.late, err = createLocked(filepath.Join(l.dir, lateDir))
	if err != nil {
		l.logger.Error("requests that outlast the upgrade will have no entry", "error", err)
		next = new(deviceSet)
	}
	l.retire(set.all, next)
}

func createLocked(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(dir, time.Now().UTC().Format("20060102T150405-"))
	if err != nil {
		return nil, err
	}
	if err := tryLock(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func tryLock(file *os.File) error {
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
}

// startAdopting runs while the devices stay as they are.
func (l *Log) startAdopting(set *deviceSet) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	l.stopAdopting = func() { cancel(); <-done }
	go func() {
		defer close(done)
		// No file appears while this process owns the directory.
		dir := filepath.Join(l.dir, lateDir)
		files, _ := os.ReadDir(dir) // there is none before the first upgrade
		for {
			files = slices.DeleteFunc(files, func(file fs.DirEntry) bool {
				err := set.adopt(filepath.Join(dir, file.Name()))
				inUse := errors.Is(err, syscall.EWOULDBLOCK)
				if err != nil && !inUse {
					l.logger.Error("cannot take over the last entries of an earlier process; the next reload tries again", "error", err)
				}
				return !inUse
			})
			if len(files) == 0 {
				return
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(adoptInterval):
			}
		}
	}()
}

// adopt removes the file only once its entries are in the spools, so a crash may repeat them but loses none.
func (set *deviceSet) adopt(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if err := tryLock(file); err != nil {
		return err
	}
	flushes := map[*device]*flush{}
	for lines := bufio.NewReader(file); ; {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		// A full disk may have cut a line short.
		if len(line) < len("a{}\n") || line[1] != '{' || !json.Valid(line[1:]) {
			continue
		}
		for _, d := range set.of(audience(line[0])) {
			if flushed := d.add(line[1:len(line)-1], false); flushed != nil {
				flushes[d] = flushed
			}
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	for d, flushed := range flushes {
		_ = d.waitFlushed(ctx, flushed) // the device keeps what its disk did not take, and says so
	}
	return os.Remove(path)
}
