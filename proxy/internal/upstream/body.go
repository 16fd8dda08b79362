package upstream

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"
)

// maxSmallBody is the largest body that is read whole before a server is chosen. Such a body is sent together
// with the head, and a client that sends it slowly ties up no backend connection.
const maxSmallBody = 32 << 10

// maxOrdinaryWait is how long a server may have to wait for a body before that can be why it hangs up.
const maxOrdinaryWait = 100 * time.Millisecond

var smallBodies = sync.Pool{New: func() any { return new([maxSmallBody]byte) }}

// requestBody is a request's body: none, a small one held in whole, or a
// stream. At most one of whole and stream is set.
type requestBody struct {
	// maxReplaySize is the largest body that may be sent twice.
	maxReplaySize int64
	buffer        *[maxSmallBody]byte
	// whole is a slice of buffer, which goes back to its pool at commit or close.
	whole  []byte
	err    error
	stream *stream
}

func (b *requestBody) open(r *Request, maxReplaySize int64) error {
	b.maxReplaySize = maxReplaySize
	switch {
	case r.ContentLength == 0:
	case r.ContentLength < 0 || r.ContentLength > maxSmallBody || r.Header["Expect"] != nil || r.Trailer != nil:
		b.stream = newStream(r, maxReplaySize)
	default:
		b.buffer = smallBodies.Get().(*[maxSmallBody]byte)
		b.whole = b.buffer[:r.ContentLength]
		_, b.err = io.ReadFull(r.Body, b.whole)
	}
	return b.err
}

// rewind reports whether the body can be read again from its start. If
// so, the last attempt can read no more of it.
func (b *requestBody) rewind() bool { return b.stream == nil || b.stream.rewind() }

// commit says that there will be no other attempt, so the body need no longer be kept.
func (b *requestBody) commit() {
	if b.stream != nil {
		b.stream.commit()
	}
	// The transports send a copy, and the response may go on for long.
	if b.buffer != nil {
		smallBodies.Put(b.buffer)
		b.buffer = nil
		b.whole = nil
	}
}

// clientError returns the error that reading from the client ended in, or nil.
func (b *requestBody) clientError(clientGone bool) error {
	if b.stream != nil {
		return b.stream.clientError(clientGone)
	}
	return b.err
}

func (b *requestBody) close(client Client) {
	if b.buffer != nil {
		smallBodies.Put(b.buffer)
	}
	if b.stream != nil {
		b.stream.close(client)
	}
}

var errAttemptOver = errors.New("the attempt is over")

// stream is a body that is sent while it arrives. It keeps up to maxReplaySize
// bytes, so that another attempt can send them again.
type stream struct {
	source io.Reader
	// trailer is the client's. It is only complete, and safe to read, once source has ended.
	trailer http.Header
	// trailerNames is a copy of the trailers that the client declared, made before they had values.
	trailerNames http.Header
	// readLock is held while source is read. An abandoned attempt may still be in such a
	// read. It is a channel so that waiting for it can time out.
	readLock chan struct{}

	// mu guards the fields below. It is never held while source is read.
	mu sync.Mutex
	// attempt numbers the current attempt. A reader with an older number gets errAttemptOver.
	attempt       int
	maxReplaySize int64
	// kept holds every byte that has been read, or is nil once that is too much. The
	// stream can be rewound only while len(kept) == read.
	kept []byte
	// read counts the bytes taken from source.
	read int64
	// waited is the time spent in reads of source.
	waited time.Duration
	// length is the declared Content-Length, or -1.
	length int64
	// err is the first error from source, which is io.EOF at a clean end.
	err error
}

func newStream(r *Request, maxReplaySize int64) *stream {
	return &stream{
		source: r.Body, trailer: r.Trailer, trailerNames: r.Trailer.Clone(),
		readLock: make(chan struct{}, 1), maxReplaySize: maxReplaySize, length: r.ContentLength,
	}
}

func (s *stream) rewind() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if int64(len(s.kept)) != s.read {
		return false
	}
	s.attempt++
	return true
}

func (s *stream) commit() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.maxReplaySize = 0
	if s.attempt == 0 {
		// Only a later attempt reads what is kept.
		s.kept = nil
	}
}

func (s *stream) clientError(clientGone bool) error {
	if clientGone {
		// When a read of the body fails, net/http cancels the context just before that read returns.
		// Wait for it, or a broken body would be reported as a client that left.
		const readReturnTimeout = 100 * time.Millisecond
		select {
		case s.readLock <- struct{}{}:
			<-s.readLock
		case <-time.After(readReturnTimeout):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == io.EOF { //nolint:errorlint // only a bare io.EOF is a clean end
		return nil
	}
	return s.err
}

// close returns once source will not be read again.
func (s *stream) close(client Client) {
	s.mu.Lock()
	s.attempt++
	unfinished := s.err == nil && s.read != s.length
	s.mu.Unlock()
	select {
	case s.readLock <- struct{}{}:
	default:
		if unfinished && client != nil {
			client.InterruptBody()
		}
		s.readLock <- struct{}{}
	}
	<-s.readLock
}

// streamReader is one attempt's view of a stream.
type streamReader struct {
	*stream
	// number is the stream's attempt when this reader was made.
	number int
	offset int64
	// sent is the outgoing request's trailer. The client's values are copied into it when the body ends.
	sent http.Header
	// watchdog is paused while the reader waits for the client, since that delay is not the server's fault.
	watchdog *watchdog
	// expectation is set to nil by the first read.
	expectation *expectation
}

func (s *stream) reader(sent http.Header, call *stdCall) *streamReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &streamReader{stream: s, number: s.attempt, sent: sent, watchdog: call.watchdog, expectation: call.expectation}
}

func (r *streamReader) Read(p []byte) (int, error) {
	if !r.expectation.mayBeginBody() {
		return 0, errAttemptOver
	}
	r.expectation = nil
	r.watchdog.pause()
	defer r.watchdog.resume()
	r.readLock <- struct{}{}
	defer func() { <-r.readLock }()
	n, err := r.replay(p)
	if n == 0 && err == nil {
		began := time.Now()
		n, err = r.source.Read(p)
		n, err = r.record(p[:n], err, time.Since(began))
	}
	if errors.Is(err, io.EOF) && r.sent != nil {
		maps.Copy(r.sent, r.trailer)
		r.sent = nil
	}
	return n, err
}

// replay reads what earlier attempts took from the source.
func (r *streamReader) replay(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.number != r.attempt:
		return 0, errAttemptOver
	case r.offset == r.read:
		return 0, r.err
	}
	n := copy(p, r.kept[r.offset:])
	r.offset += int64(n)
	return n, nil
}

// record accounts for data that was just read from the source, and keeps it for a later attempt if it fits.
func (r *streamReader) record(data []byte, err error, waited time.Duration) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waited += waited
	whole := int64(len(r.kept)) == r.read
	cutOff := r.number != r.attempt
	r.read += int64(len(data))
	r.offset = r.read
	if errors.Is(err, io.EOF) && r.read < r.length {
		err = io.ErrUnexpectedEOF
	}
	r.err = cmp.Or(r.err, err)
	// An abandoned attempt's last read took bytes that the next attempt needs,
	// so they are kept even beyond maxReplaySize.
	if whole && (cutOff || r.read <= r.maxReplaySize) {
		r.kept = append(r.kept, data...)
	} else if len(data) > 0 {
		r.kept = nil
	}
	if cutOff {
		return 0, errAttemptOver
	}
	return len(data), err
}

func (*streamReader) Close() error { return nil }
