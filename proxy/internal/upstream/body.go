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

// maxSmallBody is the most that is read before a server is chosen. Such a body
// goes out with the head, and a slow sender of one holds no server's connection.
const maxSmallBody = 32 << 10

var smallBodies = sync.Pool{New: func() any { return new([maxSmallBody]byte) }}

// requestBody is nothing, a whole small body, or a stream.
type requestBody struct {
	// maxReplaySize is the largest body that may be sent twice.
	maxReplaySize int64
	buffer        *[maxSmallBody]byte
	whole         []byte
	err           error
	stream        *stream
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

// rewind cuts off the last attempt and reports true, if the body can be read again from its start.
func (b *requestBody) rewind() bool { return b.stream == nil || b.stream.rewind() }

// commit says that there will be no other attempt.
func (b *requestBody) commit() {
	if b.stream != nil {
		b.stream.commit()
	}
}

// clientError returns the error that reading from the client ended in.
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

// stream is a body that is sent while it arrives. It keeps the start for another attempt.
type stream struct {
	source io.Reader
	// trailer is the client's. It is only complete, and safe to read, once source has ended.
	trailer http.Header
	// trailerNames is what was announced.
	trailerNames http.Header
	// readLock is held while source is read. An attempt that is cut off may still be in such a read.
	readLock chan struct{}

	mu sync.Mutex
	// attempt is the number of the readers that may read.
	attempt       int
	maxReplaySize int64
	kept          []byte
	// read counts the bytes taken from source. kept holds all of them, or none.
	read int64
	// length is what was announced, or -1.
	length int64
	err    error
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
}

func (s *stream) clientError(clientGone bool) error {
	if clientGone {
		// The context is cancelled from inside the read that fails, a moment before it returns.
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
	number int
	offset int64
	// sent gets the trailers' values at the end.
	sent http.Header
	// watchdog does not run while the client is awaited.
	watchdog *watchdog
}

func (s *stream) reader(sent http.Header, watchdog *watchdog) *streamReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &streamReader{stream: s, number: s.attempt, sent: sent, watchdog: watchdog}
}

func (r *streamReader) Read(p []byte) (int, error) {
	r.watchdog.pause()
	defer r.watchdog.resume()
	r.readLock <- struct{}{}
	defer func() { <-r.readLock }()
	n, err := r.replay(p)
	if n == 0 && err == nil {
		n, err = r.source.Read(p)
		n, err = r.record(p[:n], err)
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

func (r *streamReader) record(data []byte, err error) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	whole := int64(len(r.kept)) == r.read
	cutOff := r.number != r.attempt
	r.read += int64(len(data))
	r.offset = r.read
	if errors.Is(err, io.EOF) && r.read < r.length {
		err = io.ErrUnexpectedEOF
	}
	r.err = cmp.Or(r.err, err)
	// What an attempt reads after it was cut off belongs to the next, whatever the limit.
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
