package proxy

import (
	"cmp"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

const (
	// defaultMaxHeldBody is the largest body that is held, unless the route has a max_body_size.
	defaultMaxHeldBody = 32 << 20
	// defaultMaxHeldBytes bounds all the bodies that a node holds.
	defaultMaxHeldBytes = 256 << 20
	// uncountedBodySize is the start of a body that the bound leaves out, so that large uploads cannot crowd
	// out small calls. Any route holds as much.
	uncountedBodySize = 32 << 10
	// heldBodyTimeout bounds the whole upload. Otherwise a client could keep its part of the bound by sending a byte now and then.
	heldBodyTimeout = 2 * time.Minute
)

var tooManyBodies = unavailable(traffic.Overloaded, "this node holds too many request bodies")

// heldBody is a request's whole body, read before the request is decided. It is then the backend's body, which
// the transport may read on another goroutine.
type heldBody struct {
	bound *semaphore.Weighted

	// mu guards the fields below.
	mu sync.Mutex
	// parts is what the backend has yet to get.
	parts net.Buffers
	// counted is what the body has taken from bound.
	counted int64
}

// bodyHolder is the side of an HTTP request that can read its body.
type bodyHolder interface {
	// holdBody returns the whole body. The backend gets only what is then passed to heldBody.set.
	holdBody() ([]byte, *refusal)
}

func (d *decision) maxHeldBody() int64 {
	maxSize := min(cmp.Or(d.maxBodySize(), defaultMaxHeldBody), d.proxy.config.maxHeldBytes)
	if d.route.MaxBodySize == nil {
		return min(maxSize, defaultMaxHeldBody)
	}
	return maxSize
}

// holdBody implements bodyHolder.
func (f *forwarder) holdBody() ([]byte, *refusal) {
	length := f.Request.ContentLength
	if length == 0 {
		return nil, nil
	}
	maxSize := f.maxHeldBody()
	if length > maxSize {
		return nil, bodyTooLarge
	}
	source := f.openBody()
	f.body.maxSize = maxSize
	if length < 0 {
		length = maxSize
	}
	f.held = &heldBody{bound: f.proxy.heldBytes}
	body, err := f.held.readAll(source, length)
	if err != nil {
		f.held.release()
		return nil, f.refusalForBody(err)
	}
	return body, nil
}

var (
	errNoRoom     = errors.New("the node's bound on held bodies is reached")
	errSlowUpload = errors.New("the body took too long")
)

func (f *forwarder) refusalForBody(err error) *refusal {
	var tooLarge *http.MaxBytesError
	switch {
	case errors.Is(err, errNoRoom):
		return tooManyBodies
	case errors.As(err, &tooLarge):
		return bodyTooLarge
	case errors.Is(err, errSlowUpload):
		return f.backendFailed(&upstream.Failure{Reason: upstream.ClientTimeout})
	}
	return f.backendFailed(&upstream.Failure{Reason: upstream.BadBody, Cause: err})
}

// readAll reads a source that fails rather than give more than maxSize bytes. It takes memory as the bytes
// arrive, so a length that is only announced takes none.
func (b *heldBody) readAll(source io.Reader, maxSize int64) (body []byte, err error) {
	const firstSize = 4 << 10
	for deadline := time.Now().Add(heldBodyTimeout); err == nil; {
		if len(body) == cap(body) {
			size := min(max(2*int64(cap(body)), firstSize), maxSize)
			if !b.grow(size) {
				return nil, errNoRoom
			}
			// The extra byte lets a last read find the end.
			body = append(make([]byte, 0, size+1), body...)
		}
		var n int
		n, err = source.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		if err == nil && time.Now().After(deadline) {
			err = errSlowUpload
		}
	}
	if err != io.EOF { // A failure may wrap io.EOF, and is no clean end.
		return nil, err
	}
	return body, nil
}

// grow counts a buffer of size in place of the last one, and reports whether the node has room for it.
func (b *heldBody) grow(size int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	more := max(0, size-uncountedBodySize) - b.counted
	if more > 0 && !b.bound.TryAcquire(more) {
		return false
	}
	b.counted += more
	return true
}

// set gives the body its parts, and returns their length.
func (b *heldBody) set(parts [][]byte) (length int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.parts = parts
	for _, part := range parts {
		length += int64(len(part))
	}
	return length
}

// Read frees the body with its last byte, since the response may go on for minutes.
func (b *heldBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	n, err := b.parts.Read(p)
	ended := len(b.parts) == 0
	b.mu.Unlock()
	if ended {
		b.release()
	}
	return n, err
}

// release may be called more than once, and on nil.
func (b *heldBody) release() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.parts = nil
	b.bound.Release(b.counted)
	b.counted = 0
}

// dropBody frees the held body of a request that has been refused.
func (f *forwarder) dropBody() {
	if f.call != nil {
		f.call.body = nil
	}
	f.held.release()
}
