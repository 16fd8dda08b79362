package audit

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	// maxBatchBytes bounds one read of the spool. Every line must be shorter, or it could never be shipped.
	maxBatchBytes = 1 << 20
	maxBatchLines = 1000
	// stallTimeout is how long one attempt may last before the sink counts as failing. A blocked pipe has no timeout.
	stallTimeout = 30 * time.Second
)

var errStalled = errors.New("the sink has not taken a batch in 30s")

// shipper runs one delivery at a time, and keeps what outlives a change of sink.
type shipper struct {
	device *device
	reader reader
	// wake is signalled after a write to the spool.
	wake chan struct{}
	// resends passes requests to the delivery.
	resends chan resendRequest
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
	s.reader.device = d
	s.wake = make(chan struct{}, 1)
	s.resends = make(chan resendRequest)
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
		newDelivery(s, to).run(ctx)
	}()
}

func (s *shipper) close() {
	s.stop()
	select {
	case <-s.done:
	case <-time.After(time.Second): // a write to a blocked terminal or pipe cannot be interrupted
	}
}

func (s *shipper) count(counter *uint64, lines int) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	*counter += uint64(lines)
	return *counter
}

// failure returns why the sink is failing, or nil. The caller holds mu.
func (s *shipper) failure() error {
	if s.lastErr == nil && !s.sendingSince.IsZero() && time.Since(s.sendingSince) > stallTimeout {
		return errStalled
	}
	return s.lastErr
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

// state returns a channel that is closed after the next attempt, and the result of the last one.
func (s *shipper) state() (progress <-chan struct{}, lastErr error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.progress, s.lastErr
}

// waitShipped waits until the lines now in the spool are shipped. It returns early if the sink is failing or
// ctx ends.
func (s *shipper) waitShipped(ctx context.Context) {
	_, end := s.device.spool.positions()
	for {
		progress, lastErr := s.state()
		if cursor, _ := s.device.spool.positions(); lastErr != nil || cursor >= end {
			return
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return
		}
	}
}
