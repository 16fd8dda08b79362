package encryption

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// chunkSize is the clear text in each message of a stream but the last. The last
// is always shorter, even if that leaves it empty, so a reader notices a lost end.
const chunkSize = 64 << 10

func chunkPurpose(purpose []byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64(slices.Clip(purpose), number)
}

// NewWriter returns a writer that encrypts into w, in chunks. Close writes the
// last chunk, and does not close w. With a nil Key it only buffers.
func (k *Key) NewWriter(w io.Writer, purpose []byte) io.WriteCloser {
	return &streamWriter{key: k, to: w, purpose: purpose, chunk: make([]byte, 0, chunkSize)}
}

type streamWriter struct {
	key     *Key
	to      io.Writer
	purpose []byte
	chunk   []byte
	number  uint64
}

func (s *streamWriter) Write(text []byte) (written int, err error) {
	for written < len(text) && err == nil {
		size := min(len(text)-written, chunkSize-len(s.chunk))
		s.chunk = append(s.chunk, text[written:written+size]...)
		written += size
		if len(s.chunk) == chunkSize {
			err = s.flush()
		}
	}
	return written, err
}

func (s *streamWriter) Close() error { return s.flush() }

func (s *streamWriter) flush() error {
	_, err := s.to.Write(s.key.Encrypt(s.chunk, chunkPurpose(s.purpose, s.number)))
	s.chunk = s.chunk[:0]
	s.number++
	return err
}

// NewReader returns the clear text of what NewWriter wrote for the same purpose.
func (k *Key) NewReader(r io.Reader, purpose []byte) io.Reader {
	if k == nil {
		return r
	}
	return &streamReader{key: k, from: r, purpose: purpose, message: make([]byte, chunkSize+overhead)}
}

type streamReader struct {
	key     *Key
	from    io.Reader
	purpose []byte
	message []byte
	number  uint64
	// unread is the rest of the current chunk, and err is what follows it.
	unread []byte
	err    error
}

func (s *streamReader) Read(into []byte) (int, error) {
	if len(s.unread) == 0 && s.err == nil {
		s.unread, s.err = s.nextChunk()
	}
	if len(s.unread) == 0 {
		return 0, s.err
	}
	size := copy(into, s.unread)
	s.unread = s.unread[size:]
	return size, nil
}

// nextChunk returns io.EOF with the last chunk.
func (s *streamReader) nextChunk() ([]byte, error) {
	size, err := io.ReadFull(s.from, s.message)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	}
	text, err := s.key.Decrypt(s.message[:size], chunkPurpose(s.purpose, s.number))
	s.number++
	if err == nil && len(text) < chunkSize {
		return text, io.EOF
	}
	return text, err
}
