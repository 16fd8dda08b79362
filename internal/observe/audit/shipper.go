package audit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

// sink is where a device's lines go. One goroutine uses it.
type sink interface {
	// Send delivers lines, each with its newline. After an error the shipper sends them all again.
	Send(ctx context.Context, lines [][]byte) error
	Close()
}

// rejectedError means that the sink will never accept this batch, so sending it again is useless.
type rejectedError struct{ error }

// retryAfterError is a temporary failure, with the delay that the sink asked for, if any.
type retryAfterError struct {
	error
	wait time.Duration
}

const (
	// maxBatchBytes bounds one read of the spool. Every line must be shorter, or it could never be shipped.
	maxBatchBytes = 1 << 20
	maxBatchLines = 1000
	minBackoff    = 100 * time.Millisecond
	maxBackoff    = 5 * time.Second
	// stallTimeout is how long one attempt may last before the sink counts as failing. A blocked pipe has no timeout.
	stallTimeout = 30 * time.Second
)

var errStalled = errors.New("the sink has not taken a batch in 30s")

// shipper sends a spool's lines to a sink, in order, and retries until they are delivered or rejected.
type shipper struct {
	device *device
	// wake is signalled after a write to the spool.
	wake chan struct{}
	// stop cancels the current goroutine, which closes done when it has ended. Only the goroutine that reloads or
	// closes the Log uses these two.
	stop context.CancelFunc
	done chan struct{}

	rejectionLog, failureLog logdedup.Throttle

	// mu guards the fields below.
	mu sync.Mutex
	// lastErr is the result of the last attempt to deliver.
	lastErr error
	// sendingSince is when the attempt in progress began. It is zero between attempts.
	sendingSince time.Time
	// delivered and rejected count entries, and failed counts attempts.
	delivered, rejected, failed uint64
	// progress is closed and replaced after each attempt, to wake waitShipped.
	progress chan struct{}
}

func (s *shipper) start(d *device, to sink) {
	s.device = d
	s.wake = make(chan struct{}, 1)
	s.progress = make(chan struct{})
	s.switchTo(to)
}

// switchTo replaces the sink. The new goroutine waits for the old one to end, so that the spool never has two
// readers.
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
		ctxtime.Sleep(ctx, max(asked.wait, backoff/2+rand.N(backoff/2)))
		backoff = min(2*backoff, maxBackoff)
	}
}

// send delivers lines and advances the cursor past them. If the sink rejects a batch, send splits it in two
// and tries each half, so that only the lines that are rejected on their own go undelivered.
func (s *shipper) send(ctx context.Context, to sink, lines [][]byte) error {
	err := s.attempt(ctx, to, lines)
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
		if err := s.putAside(lines, err); err != nil {
			return err
		}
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

// putAside stores lines that the sink refused, so that the cursor may pass them.
func (s *shipper) putAside(lines [][]byte, cause error) error {
	d := s.device
	d.mu.Lock()
	maxSize := 2 * d.room.maxSegmentSize()
	d.mu.Unlock()
	deleted, err := d.setAside.makeRoom(maxSize, !d.refusesWhenFull())
	if deleted > 0 {
		d.countLost(uint64(deleted), "the oldest set-aside entries were deleted to make room")
	}
	if err == nil {
		err = d.setAside.add(lines)
	}
	if err != nil {
		return fmt.Errorf("cannot set aside a refused entry: %w", err)
	}
	count := s.count(&s.rejected, len(lines))
	if s.rejectionLog.Allow() {
		d.logger.Error("audit entry rejected by the sink, and set aside", "error", cause, "kept_in", d.setAside.path, "rejected_so_far", count)
	}
	return nil
}

// failure returns why the sink is failing, or nil. The caller holds mu.
func (s *shipper) failure() error {
	if s.lastErr == nil && !s.sendingSince.IsZero() && time.Since(s.sendingSince) > stallTimeout {
		return errStalled
	}
	return s.lastErr
}

// attempt is one call of Send, which failure can see while it lasts.
func (s *shipper) attempt(ctx context.Context, to sink, lines [][]byte) error {
	s.setSendingSince(time.Now())
	defer s.setSendingSince(time.Time{})
	return to.Send(ctx, lines)
}

func (s *shipper) setSendingSince(since time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sendingSince = since
}

// recordAttempt updates the counters after an attempt to deliver, and logs a failure or a recovery.
func (s *shipper) recordAttempt(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err != nil && (s.lastErr == nil || (s.lastErr.Error() != err.Error() && s.failureLog.Allow())):
		s.device.logger.Warn("audit delivery failed; keeping entries in the spool", "error", err)
	case err == nil && s.lastErr != nil:
		s.device.logger.Info("audit delivery recovered")
	}
	s.lastErr = err
	if err != nil {
		s.failed++
	}
	close(s.progress)
	s.progress = make(chan struct{})
}

// waitShipped waits until the lines now in the spool are shipped. It returns early if the sink is failing or
// ctx ends.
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
