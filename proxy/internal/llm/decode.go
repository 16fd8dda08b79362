package llm

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"iter"
	"net/http"
	"strings"
)

// codingOf returns a response's Content-Encoding in lower case, or "" if it has none.
func codingOf(header http.Header) string {
	switch coding := strings.ToLower(strings.TrimSpace(strings.Join(header["Content-Encoding"], ","))); coding {
	case "identity":
		return ""
	case "x-gzip":
		return "gzip"
	default:
		return coding
	}
}

// decoderBufferSize is the size of the buffers on either side of a decoder.
const decoderBufferSize = 1 << 10

// canDecode waits for the first bytes of source, and reports whether they start a body in a known coding.
func canDecode(coding string, source *bufio.Reader) bool {
	start, _ := source.Peek(2) // the next read meets the error again
	return (coding == "gzip" && string(start) == "\x1f\x8b") || (coding == "deflate" && len(start) == 2)
}

// newDecoder returns a reader of the decoded source. canDecode must have allowed it.
func newDecoder(coding string, source *bufio.Reader) (io.Reader, error) {
	if coding == "gzip" {
		return gzip.NewReader(source)
	}
	// "deflate" means zlib's format, but some servers leave out its header.
	if start, _ := source.Peek(2); start[0]&0x0f == 8 && (int(start[0])<<8|int(start[1]))%31 == 0 {
		return zlib.NewReader(source)
	}
	return flate.NewReader(source), nil
}

// sideDecoder decodes a copy of a body for a meter, while the client gets the original. A decoder asks for its
// input, so it runs as a coroutine that pauses whenever it has used all that has come.
type sideDecoder struct {
	input  []byte
	pause  func(struct{}) bool
	resume func() (struct{}, bool)
	stop   func()
	// broken says that the coding is unknown, or that the body does not follow it.
	broken bool
}

func newSideDecoder(coding string, m *meter) *sideDecoder {
	d := &sideDecoder{}
	d.resume, d.stop = iter.Pull(func(pause func(struct{}) bool) {
		d.pause = pause
		d.broken = !d.decode(coding, m)
	})
	return d
}

func (d *sideDecoder) decode(coding string, m *meter) (ok bool) {
	source := bufio.NewReaderSize(d, decoderBufferSize)
	if !canDecode(coding, source) {
		return false
	}
	decoder, err := newDecoder(coding, source)
	for buffer := make([]byte, decoderBufferSize); err == nil; {
		var n int
		n, err = decoder.Read(buffer)
		m.write(buffer[:n])
	}
	return err == io.EOF //nolint:errorlint // only a bare io.EOF is a clean end
}

// Read is for the decoder. It returns io.EOF once stop has been called.
func (d *sideDecoder) Read(p []byte) (int, error) {
	for len(d.input) == 0 {
		if !d.pause(struct{}{}) {
			return 0, io.EOF
		}
	}
	n := copy(p, d.input)
	d.input = d.input[n:]
	return n, nil
}

// write returns when all of p is decoded, or the decoder has ended.
func (d *sideDecoder) write(p []byte) {
	d.input = p
	d.resume()
	d.input = nil
}
