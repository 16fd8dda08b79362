package proxy

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

const (
	// A body of unknown length is often produced as it is sent, so it may be silent for longer.
	defaultBodyTimeout         = 10 * time.Second
	defaultStreamedBodyTimeout = time.Minute
	// discardTimeout is how long the rest of an unread body may take to arrive, so that its connection ends cleanly.
	discardTimeout = time.Second
)

var bodyTooLarge = &refusal{
	status: http.StatusRequestEntityTooLarge, ending: traffic.Ending(upstream.BodyTooLarge), message: "the request body is too large",
}

// requestBody is the client's body, with a timeout, a maximum size and a count of its bytes.
// The backend's transport may read it on another goroutine.
type requestBody struct {
	// forwarder is nil until the body is opened.
	forwarder *forwarder
	// maxSize is zero if there is none.
	maxSize int64
	// sentInHTTP2 describes the last attempt. Only the request's own goroutine uses it.
	sentInHTTP2 bool

	// size counts the bytes that have been read.
	size atomic.Int64
	// readTime is the time.Duration spent waiting for them. It is measured only for a request that is sampled.
	readTime atomic.Int64
	// ended says that the whole body has been read, and its trailers filtered.
	ended atomic.Bool
	// timedOut says that a read has failed at its deadline.
	timedOut atomic.Bool

	// mu guards the fields below and the read deadline, so that a read cannot replace the deadline that InterruptBody sets.
	mu sync.Mutex
	// timeout bounds each read. It is zero if there is none.
	timeout time.Duration
	// reading says that a read of the client's body is in progress.
	reading bool
	// interrupted says that the body is no longer wanted. It is never cleared.
	interrupted bool
}

// maxBodySize is zero if there is none.
func (d *decision) maxBodySize() int64 {
	if d.route.MaxBodySize != nil {
		return int64(*d.route.MaxBodySize)
	}
	return int64(d.listener.MaxBodySize)
}

// checkBodySize refuses a body that is announced as too large, before it costs a token.
func (d *decision) checkBodySize() *refusal {
	if maxSize := d.maxBodySize(); maxSize > 0 && d.Request.ContentLength > maxSize {
		return bodyTooLarge
	}
	return nil
}

func (f *forwarder) openBody() io.Reader {
	b := &f.body
	b.forwarder = f
	b.maxSize = f.maxBodySize()
	b.timeout = f.bodyTimeout()
	// A backend may begin its response before it has read the whole body.
	_ = f.client.EnableFullDuplex()
	return b
}

func (f *forwarder) bodyTimeout() time.Duration {
	if f.Request.ContentLength < 0 {
		return f.listener.BodyTimeout.Or(defaultStreamedBodyTimeout)
	}
	return f.listener.BodyTimeout.Or(defaultBodyTimeout)
}

// setTimeout also applies to a read that is in progress.
func (b *requestBody) setTimeout(timeout time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timeout = timeout
	if b.reading && !b.interrupted {
		var deadline time.Time
		if timeout > 0 {
			deadline = time.Now().Add(timeout)
		}
		_ = b.forwarder.client.SetReadDeadline(deadline)
	}
}

func (b *requestBody) Read(p []byte) (int, error) {
	if b.ended.Load() {
		return 0, io.EOF
	}
	if !b.setReading(true) {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := b.readTimed(p)
	wanted := b.setReading(false)
	allowed := b.forwarder.meter(quota.BytesIn, n)
	switch size := b.size.Add(int64(allowed)); {
	case allowed < n:
		return allowed, errCutOff
	case !wanted:
		return 0, http.ErrBodyReadAfterClose
	case b.maxSize > 0 && size > b.maxSize:
		return 0, &http.MaxBytesError{Limit: b.maxSize}
	case err == io.EOF: //nolint:errorlint // a failure may wrap io.EOF, and is no clean end
		b.forwarder.filterTrailers()
		b.ended.Store(true)
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.timedOut.Store(true)
	}
	return n, err
}

// setReading sets the read deadline when a read begins and removes it when the read ends, so that time
// spent waiting for the backend does not count. It reports false once the body has been interrupted.
func (b *requestBody) setReading(reading bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reading = reading && !b.interrupted
	if b.timeout > 0 && !b.interrupted {
		var deadline time.Time
		if reading {
			deadline = time.Now().Add(b.timeout)
		}
		_ = b.forwarder.client.SetReadDeadline(deadline)
	}
	return !b.interrupted
}

// upstreamClient is a forwarder as an upstream.Client.
type upstreamClient forwarder

// InterruptBody makes a blocked read of the body return, and every later read fail.
func (c *upstreamClient) InterruptBody() {
	b := &c.body
	b.mu.Lock()
	defer b.mu.Unlock()
	b.interrupted = true
	if b.reading {
		_ = b.forwarder.client.SetReadDeadline(time.Unix(1, 0))
	}
}

func (c *upstreamClient) Inform(status int, header http.Header) { c.client.Inform(status, header) }

// hasUnreadBody reports whether part of an HTTP/1 body is still to be read. On HTTP/2 an unread body
// does not affect the connection.
func (f *forwarder) hasUnreadBody() bool {
	return f.Request.ContentLength != 0 && f.Request.ProtoMajor == 1 && !f.body.ended.Load()
}

// prepareForUnreadBody makes sure that the rest of an unread body is not parsed as the next request.
// Call it before the head is written.
func (f *forwarder) prepareForUnreadBody() {
	if f.body.forwarder == nil {
		f.abandonBody()
	} else if f.hasUnreadBody() {
		// In full duplex, net/http would keep the connection even if it failed to skip the body.
		f.client.CloseAfterResponse()
	}
}

// abandonBody bounds the time that the front spends skipping an unread body.
func (f *forwarder) abandonBody() {
	if f.hasUnreadBody() {
		_ = f.client.SetReadDeadline(time.Now().Add(discardTimeout))
	}
}
