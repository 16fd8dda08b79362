package audit

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

// sink is where a device's lines go. One goroutine uses it.
type sink interface {
	// Send takes lines with their line ends. After an error they are all sent again.
	Send(ctx context.Context, lines [][]byte) error
	Close()
}

// rejectedError is a sink's word that it will never take these lines.
type rejectedError struct{ error }

// retryAfterError is a failure with the wait that the sink asked for.
type retryAfterError struct {
	error
	wait time.Duration
}

const (
	// maxBatchBytes is far above the longest line.
	maxBatchBytes = 1 << 20
	maxBatchLines = 1000
	minBackoff    = 100 * time.Millisecond
	maxBackoff    = 5 * time.Second
	rejectedFile  = "rejected.log"
)

// shipper carries a spool's lines to a sink, in order.
type shipper struct {
	device *device
	wake   chan struct{}
	stop   context.CancelFunc
	done   chan struct{}

	rejectionLog, failureLog logdedup.Throttle

	mu                          sync.Mutex
	lastErr                     error
	delivered, rejected, failed uint64
	// progress is closed whenever a send ends.
	progress chan struct{}
}

func (s *shipper) start(d *device, to sink) {
	s.device = d
	s.wake = make(chan struct{}, 1)
	s.progress = make(chan struct{})
	s.switchTo(to)
}

// switchTo ships to another sink from now on.
func (s *shipper) switchTo(to sink) {
	if s.stop != nil {
		s.stop()
	}
	ctx, stop := context.WithCancel(context.Background())
	earlier := s.done
	done := make(chan struct{})
	s.stop = stop
	s.done = done
	go func() {
		defer close(done)
		defer to.Close()
		if earlier != nil {
			<-earlier
		}
		s.run(ctx, to)
	}()
}

func (s *shipper) close() {
	s.stop()
	select {
	case <-s.done:
	case <-time.After(time.Second): // a write to a blocked terminal or pipe cannot be interrupted
	}
}

func (s *shipper) run(ctx context.Context, to sink) {
	backoff := minBackoff
	for ctx.Err() == nil {
		data, err := s.device.spool.read(maxBatchBytes)
		if err == nil && len(data) == 0 {
			select {
			case <-s.wake:
			case <-ctx.Done():
			}
			continue
		}
		for lines := range slices.Chunk(slices.Collect(bytes.Lines(data)), maxBatchLines) {
			if err = s.send(ctx, to, lines); err != nil {
				break
			}
		}
		if ctx.Err() != nil {
			return
		}
		s.recordAttempt(err)
		if err == nil {
			backoff = minBackoff
			continue
		}
		var asked retryAfterError
		errors.As(err, &asked)
		select {
		case <-time.After(max(asked.wait, backoff/2+rand.N(backoff/2))):
		case <-ctx.Done():
		}
		backoff = min(2*backoff, maxBackoff)
	}
}

// send halves a rejected batch until only the lines at fault are left out.
func (s *shipper) send(ctx context.Context, to sink, lines [][]byte) error {
	err := to.Send(ctx, lines)
	switch {
	case err == nil:
		s.count(&s.delivered, len(lines))
	case !errors.As(err, new(rejectedError)):
		return err
	case len(lines) > 1:
		if err := s.send(ctx, to, lines[:len(lines)/2]); err != nil {
			return err
		}
		return s.send(ctx, to, lines[len(lines)/2:])
	default:
		s.saveRejected(lines[0], err)
	}
	var size int
	for _, line := range lines {
		size += len(line)
	}
	s.device.spool.advance(int64(size))
	return nil
}

func (s *shipper) count(counter *uint64, lines int) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	*counter += uint64(lines)
	return *counter
}

// saveRejected keeps the latest rejected lines for an operator to look at.
func (s *shipper) saveRejected(line []byte, cause error) {
	const maxSize = 8 << 20
	path := filepath.Join(s.device.spool.dir, rejectedFile)
	if info, err := os.Stat(path); err == nil && info.Size() > maxSize {
		_ = os.Rename(path, path+".1") // if it fails, so will the write
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		_, err = file.Write(line)
		err = errors.Join(err, file.Close())
	}
	count := s.count(&s.rejected, 1)
	if s.rejectionLog.Allow() {
		s.device.logger.Error("the audit sink rejected an entry for good", "error", errors.Join(cause, err), "kept_in", path, "rejected_so_far", count)
	}
}

func (s *shipper) recordAttempt(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err != nil && (s.lastErr == nil || (s.lastErr.Error() != err.Error() && s.failureLog.Allow())):
		s.device.logger.Warn("cannot deliver to the audit device; entries wait in its spool", "error", err)
	case err == nil && s.lastErr != nil:
		s.device.logger.Info("the audit device takes entries again")
	}
	s.lastErr = err
	if err != nil {
		s.failed++
	}
	close(s.progress)
	s.progress = make(chan struct{})
}

// waitShipped waits until the lines now in the spool are shipped, unless the sink is failing.
func (s *shipper) waitShipped(ctx context.Context) {
	_, end := s.device.spool.positions()
	for {
		s.mu.Lock()
		failing := s.lastErr != nil
		progress := s.progress
		s.mu.Unlock()
		if cursor, _ := s.device.spool.positions(); failing || cursor >= end {
			return
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return
		}
	}
}
