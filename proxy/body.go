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
	// discardTimeout is how long a body that nobody wants may take to arrive, so that its connection ends cleanly.
	discardTimeout = time.Second
)

var bodyTooLarge = &refusal{
	status: http.StatusRequestEntityTooLarge, ending: traffic.Ending(upstream.BodyTooLarge), message: "the request body is too large",
}

// requestBody is the client's body, timed, limited and counted. The backend leg may read it on another goroutine.
type requestBody struct {
	// forwarder is nil until the body is opened.
	forwarder *forwarder
	// maxSize and timeout are zero if there is none.
	maxSize int64
	timeout time.Duration

	size            atomic.Int64
	ended, timedOut atomic.Bool

	// mu keeps a read from replacing the deadline that interrupts it.
	mu                   sync.Mutex
	reading, interrupted bool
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
	switch {
	case isGRPC(f.Request):
		// A stream may be silent for as long as its two ends like.
	case f.Request.ContentLength < 0:
		b.timeout = f.listener.BodyTimeout.Or(defaultStreamedBodyTimeout)
	default:
		b.timeout = f.listener.BodyTimeout.Or(defaultBodyTimeout)
	}
	// A backend may answer while it reads. HTTP/2 allows that unasked.
	_ = f.client.EnableFullDuplex()
	return b
}

func (b *requestBody) Read(p []byte) (int, error) {
	if b.ended.Load() {
		return 0, io.EOF
	}
	if !b.setReading(true) {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := b.forwarder.Request.Body.Read(p)
	wanted := b.setReading(false)
	b.forwarder.spend(quota.BytesIn, int64(n))
	switch size := b.size.Add(int64(n)); {
	case !wanted:
		return 0, http.ErrBodyReadAfterClose
	case b.maxSize > 0 && size > b.maxSize:
		return 0, &http.MaxBytesError{Limit: b.maxSize}
	case err == io.EOF:
		b.forwarder.filterTrailers()
		b.ended.Store(true)
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.timedOut.Store(true)
	}
	return n, err
}

// setReading keeps the deadline to the time spent waiting for the client, not
// for the backend. It reports whether the body is still wanted.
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

// hasUnreadBody is false for HTTP/2, where an unread body does no harm to the connection.
func (f *forwarder) hasUnreadBody() bool {
	return f.Request.ContentLength != 0 && f.Request.ProtoMajor == 1 && !f.body.ended.Load()
}

// prepareForUnreadBody sees to it that the rest of a body is never taken for the next request.
func (f *forwarder) prepareForUnreadBody() {
	if f.body.forwarder == nil {
		f.abandonBody()
	} else if f.hasUnreadBody() {
		// In full duplex, net/http would keep the connection even if it failed to skip the body.
		f.client.CloseAfterResponse()
	}
}

// abandonBody bounds the time that the server spends skipping an unread body.
func (f *forwarder) abandonBody() {
	if f.hasUnreadBody() {
		_ = f.client.SetReadDeadline(time.Now().Add(discardTimeout))
	}
}
