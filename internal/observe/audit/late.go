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

	"github.com/authd-proxy/authd/internal/ctxtime"
)

// After an upgrade the old process no longer owns the spools, but still has requests in flight. It writes
// their entries to a "late file" in lateDir, which it keeps locked until it closes the log. The process that
// owns the spools polls the lock, and then adopts the file: it queues the entries and removes the file.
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

// distribute queues an entry on its devices or, after HandOver, writes it to the late file.
func (l *Log) distribute(a audience, body []byte) { l.distributeNoting(nil, a, body) }

// distributeNoting is distribute. It also adds the flushes that will write the entry to queued, unless that is nil.
func (l *Log) distributeNoting(queued Queued, a audience, body []byte) {
	l.switchMu.RLock()
	defer l.switchMu.RUnlock()
	set := l.active.Load()
	if set.late == nil {
		for _, d := range set.of(a) {
			if flushed := d.add(body, false); flushed != nil && queued != nil {
				queued[d] = flushed
			}
		}
	} else if _, err := set.late.Write(slices.Concat([]byte{byte(a)}, body, []byte("\n"))); err != nil {
		l.logger.Error("audit entry lost for a request that ended after the upgrade", "error", err)
	}
}

// HandOver closes the devices, so that another process can open their spools. The entries of requests that end
// between HandOver and Close go to a late file, for that process to adopt.
func (l *Log) HandOver() {
	l.stopAdopting()
	set := l.active.Load()
	if len(set.all) == 0 {
		return
	}
	// The closed devices stay in the set, because Observe reads it to decide which requests get an entry.
	next := &deviceSet{all: set.all, verbose: set.verbose}
	var err error
	next.late, err = createLocked(filepath.Join(l.dir, lateDir))
	if err != nil {
		l.logger.Error("requests that end after the upgrade will not be audited", "error", err)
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

// startAdopting adopts the late files into set in the background. Call stopAdopting before closing any device
// of the set.
func (l *Log) startAdopting(set *deviceSet) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	l.stopAdopting = func() { cancel(); <-done }
	go func() {
		defer close(done)
		// One listing is enough: only HandOver creates a late file, and no other process can hand over while this one
		// owns the spools.
		dir := filepath.Join(l.dir, lateDir)
		files, _ := os.ReadDir(dir) // there is none before the first upgrade
		for {
			files = slices.DeleteFunc(files, func(file fs.DirEntry) bool {
				err := set.adopt(filepath.Join(dir, file.Name()))
				inUse := errors.Is(err, syscall.EWOULDBLOCK)
				if err != nil && !inUse {
					l.logger.Error("cannot read the audit entries left by the previous process; retrying at the next reload", "error", err)
				}
				return !inUse
			})
			if len(files) == 0 {
				return
			}
			if !ctxtime.Sleep(ctx, adoptInterval) {
				return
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
		_ = d.waitFlushed(ctx, flushed) // after a failure the device logs it, and keeps the entries queued
	}
	return os.Remove(path)
}
