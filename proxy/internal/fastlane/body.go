package fastlane

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// mostSkipped is how much of an unwanted body is read to save its connection, and skipTime how long that may take.
	mostSkipped = 256 << 10
	skipTime    = time.Second
)

// body is a request's body. It is never used again, so that a reader which
// outlives its request gets an error and not the next request's bytes.
type body struct {
	mu   sync.Mutex
	conn *Conn
	// here came with the head, and toCome is still on the connection.
	here   []byte
	toCome int64
	closed bool
	// err is why toCome can never be read.
	err error
}

func (b *body) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		return 0, http.ErrBodyReadAfterClose
	case len(b.here) > 0:
		n = copy(p, b.here)
		b.here = b.here[n:]
	case b.toCome > 0:
		n = b.receive(p)
	}
	if len(b.here) == 0 && b.toCome == 0 {
		return n, io.EOF
	}
	return n, b.err
}

// receive never reads beyond the body.
func (b *body) receive(p []byte) int {
	if b.err != nil {
		return 0
	}
	n, err := b.conn.stream.Read(p[:min(int64(len(p)), b.toCome)])
	b.toCome -= int64(n)
	if err != nil && b.toCome > 0 {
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

// finish closes the body, and reports whether the connection has got past it. It skips what is left only if asked to.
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
	if skip && b.toCome > 0 && b.toCome <= mostSkipped {
		_ = b.conn.SetReadDeadline(time.Now().Add(skipTime))
		for room := make([]byte, min(b.toCome, 16<<10)); b.toCome > 0 && b.err == nil; {
			b.receive(room)
		}
	}
	return b.toCome == 0 && b.err == nil
}
