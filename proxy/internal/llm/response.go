package llm

import (
	"bufio"
	"io"
	"net/http"
)

// Response is the body of a successful response as the client gets it. It reads the usage as the body passes.
type Response struct {
	// Length is the number of bytes that Read will give, or -1.
	Length int64

	source    io.Reader
	generates bool
	meter     meter
	// side is nil unless the client gets the body in a content coding.
	side *sideDecoder
	// hider is nil unless the usage chunk is taken out.
	hider *hider
	// received counts the bytes from source.
	received int64
	// ended says that the whole body has been read.
	ended bool
	// err is what source ended with, once the hider has only its last bytes to give.
	err error
}

// NewResponse returns the reader of the response to a metered call. length is that of body, or -1. It changes
// header if the client will get other bytes than the backend sends. Close the result.
func NewResponse(call *Call, header http.Header, length int64, body io.Reader) *Response {
	r := &Response{Length: length, source: body, generates: call.Generates}
	r.meter = meter{format: call.format, scanner: newScanner(call.format.eventFields())}
	coding := codingOf(header)
	format, hides := call.format.(chunkFormat)
	hides = hides && call.hidesUsage()
	if hides && coding != "" {
		// The backend has compressed a stream unasked, and a chunk can be taken only out of the decoded one.
		buffered := bufio.NewReaderSize(&stickyReader{source: body}, decoderBufferSize)
		r.source = buffered
		hides = canDecode(coding, buffered)
		if hides {
			r.source = &lazyDecoder{coding: coding, source: buffered}
		}
	}
	if hides {
		r.hider = &hider{format: format}
		r.Length = -1
		delete(header, "Content-Length")
		delete(header, "Content-Encoding")
		deleteDigests(header)
	} else if coding != "" {
		r.side = newSideDecoder(coding, &r.meter)
	}
	return r
}

// Read implements io.Reader. Usage already covers the bytes that it returns.
func (r *Response) Read(p []byte) (int, error) {
	if r.hider == nil {
		return r.readSource(p)
	}
	for {
		if n := r.hider.read(p); n > 0 {
			return n, nil
		}
		if r.err != nil {
			return 0, r.err
		}
		_, r.err = r.readSource(p)
		if r.err != nil && !r.meter.line.inUsageChunk {
			r.hider.release()
		}
	}
}

func (r *Response) readSource(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.received += int64(n)
	switch {
	case r.hider != nil:
		r.hider.write(&r.meter, p[:n])
	case r.side != nil:
		r.side.write(p[:n])
	default:
		r.meter.write(p[:n])
	}
	if !r.ended && (err == io.EOF || r.received == r.Length) { // A failure may wrap io.EOF, and is no clean end.
		r.ended = true
		r.Close()
		// The last line may lack its line break.
		r.meter.endEvent()
	}
	return n, err
}

// Usage returns the call's usage, and whether the backend has reported it. If not, it is what is known so far,
// with the output estimated from the bytes that have passed. An error that is the whole response has a usage of zero.
func (r *Response) Usage() (usage Usage, reported bool) {
	broken := r.side != nil && r.side.broken
	usage, reported = r.meter.result(r.ended && !broken)
	if !reported && broken {
		usage.Output = max(usage.Output, tokensIn(r.received))
	}
	if !reported && !r.generates {
		usage.Output = 0
	}
	return usage, reported
}

// Close frees the decoder. It may be called more than once.
func (r *Response) Close() {
	if r.side != nil {
		r.side.stop()
	}
}

// lazyDecoder is a decoder that reads its header with the first Read, so that a fault there is an error of the body.
type lazyDecoder struct {
	coding  string
	source  *bufio.Reader
	decoder io.Reader
}

func (d *lazyDecoder) Read(p []byte) (int, error) {
	if d.decoder == nil {
		decoder, err := newDecoder(d.coding, d.source)
		if err != nil {
			return 0, err
		}
		d.decoder = decoder
	}
	return d.decoder.Read(p)
}

// stickyReader repeats its source's first error, which a bufio.Reader reports only once.
type stickyReader struct {
	source io.Reader
	err    error
}

func (r *stickyReader) Read(p []byte) (n int, err error) {
	if r.err == nil {
		n, r.err = r.source.Read(p)
	}
	return n, r.err
}
