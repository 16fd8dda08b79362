package fastlane

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// maxSkipped is how much of an unread body is discarded to keep its
	// connection, and skipTimeout how long that may take.
	maxSkipped  = 256 << 10
	skipTimeout = time.Second
)

// body is a request's body. It is never used again, so that a reader which
// outlives its request gets an error and not the next request's bytes.
type body struct {
	// mu guards the fields below. It is held during a read from the connection.
	mu   sync.Mutex
	conn *Conn
	// buffered is the unread part of the body that arrived together with the head.
	buffered []byte
	// remaining counts the bytes of the body that are still on the connection.
	remaining int64
	closed    bool
	// err is why the remaining bytes can never be read.
	err error
}

func (b *body) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		return 0, http.ErrBodyReadAfterClose
	case len(b.buffered) > 0:
		n = copy(p, b.buffered)
		b.buffered = b.buffered[n:]
	case b.remaining > 0:
		n = b.receive(p)
	}
	if len(b.buffered) == 0 && b.remaining == 0 {
		return n, io.EOF
	}
	return n, b.err
}

// receive never reads beyond the body.
func (b *body) receive(p []byte) int {
	if b.err != nil {
		return 0
	}
	n, err := b.conn.stream.Read(p[:min(int64(len(p)), b.remaining)])
	b.remaining -= int64(n)
	if err != nil && b.remaining > 0 {
		b.err = err
		if errors.Is(err, io.EOF) {
			b.err = io.ErrUnexpectedEOF
		}
		b.conn.cancel()
	}
	return n
}

func (b *body) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	return nil
}

// finish closes the body, and reports whether all of it is off the connection, so that another
// request can follow. If skip is set, it first discards up to maxSkipped bytes.
func (b *body) finish(skip bool) bool {
	if !b.mu.TryLock() {
		// Another goroutine is still reading, and may be waiting for the client.
		_ = b.conn.SetReadDeadline(time.Unix(1, 0))
		b.mu.Lock()
		defer b.mu.Unlock()
		b.closed = true
		b.err = http.ErrBodyReadAfterClose
		return false
	}
	defer b.mu.Unlock()
	b.closed = true
	if skip && b.remaining > 0 && b.remaining <= maxSkipped {
		_ = b.conn.SetReadDeadline(time.Now().Add(skipTimeout))
		for buf := make([]byte, min(b.remaining, 16<<10)); b.remaining > 0 && b.err == nil; {
			b.receive(buf)
		}
	}
	return b.remaining == 0 && b.err == nil
}
