package upstream

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"net/http/httputil"
	"net/textproto"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// responseBufferSize equals net/http's buffer size, so that both transports accept trailers up to the same size.
const responseBufferSize = 4 << 10

var (
	errHeadTooLarge = errors.New("the response's headers are too large")
	errBadTrailer   = errors.New("the response's trailers are too large or malformed")
)

// responseReader reads one HTTP/1.1 response. It parses a plainHead by
// itself, and leaves any other head to net/http.
type responseReader struct {
	source *countingReader
	buffer *bufio.Reader
	head   plainHead
	// odd is the response, if net/http read it.
	odd *http.Response

	// left is the number of bytes still to come of a body of known length. It is used only if body is nil.
	left int64
	body io.Reader
	// done says that the whole response has been read, trailers included.
	done bool
	// keepAlive says that the head allows the connection to be reused.
	keepAlive bool
	bodiless  bool
}

// countingReader counts the bytes read, and fails once it has read maxCount.
type countingReader struct {
	io.Reader
	count, maxCount int64
	// head, if it is set, gets a copy of what is read.
	head *headCopy
}

func (r *countingReader) Read(p []byte) (int, error) {
	if r.count >= r.maxCount {
		return 0, errHeadTooLarge
	}
	n, err := r.Reader.Read(p)
	r.count += int64(n)
	if r.head != nil {
		r.head.add(p[:n])
	}
	return n, err
}

func newResponseReader() responseReader {
	source := new(countingReader)
	return responseReader{source: source, buffer: bufio.NewReaderSize(source, responseBufferSize)}
}

func (r *responseReader) reset(conn io.Reader) {
	*r.source = countingReader{Reader: conn, maxCount: maxResponseHead}
	r.buffer.Reset(r.source)
	r.odd = nil
	r.left = 0
	r.body = nil
	r.done = false
	r.keepAlive = false
}

func (r *responseReader) ended() bool { return r.done }

// readHead reads up to the final response's body, and passes on the 1xx responses before it.
func (r *responseReader) readHead(method string, client Client, response *Response) error {
	for range maxInformational + 1 {
		plain, err := r.readPlainHead()
		if err != nil {
			return err
		} else if plain {
			r.framePlain(method, response)
			return nil
		}
		odd, err := r.readOddHead(method)
		switch {
		case err != nil:
			return err
		case odd.StatusCode < http.StatusContinue:
			return errBadStatus
		case odd.StatusCode == http.StatusSwitchingProtocols:
			return errUnwantedUpgrade
		case odd.StatusCode >= http.StatusOK:
			r.frameOdd(method, odd, response)
			return nil
		}
		inform(client, odd.StatusCode, odd.Header)
	}
	return errTooManyInformational
}

func (r *responseReader) readOddHead(method string) (*http.Response, error) {
	head := new(headCopy)
	head.start()
	buffered, _ := r.buffer.Peek(r.buffer.Buffered())
	head.add(buffered)
	r.source.head = head
	odd, err := http.ReadResponse(r.buffer, &http.Request{Method: method})
	r.source.head = nil
	if err == nil && odd.StatusCode >= http.StatusOK {
		head.dropHopByHop(odd)
		httpheader.RemoveImpliedCacheControl(odd.Header)
		r.keepAlive = !odd.Close && !head.isAmbiguous()
	}
	return odd, err
}

// readPlainHead takes nothing from the buffer unless it reports true.
func (r *responseReader) readPlainHead() (bool, error) {
	for want := 1; want <= responseBufferSize; want = r.buffer.Buffered() + 1 {
		if _, err := r.buffer.Peek(want); err != nil {
			return false, err
		}
		data, _ := r.buffer.Peek(r.buffer.Buffered())
		switch size, parsed := r.head.parse(data); parsed {
		case headPlain:
			_, err := r.buffer.Discard(size)
			return true, err
		case headOdd:
			return false, nil
		}
	}
	return false, nil
}

func (r *responseReader) framePlain(method string, response *Response) {
	h := &r.head
	r.source.maxCount = math.MaxInt64
	r.keepAlive = !h.close
	r.bodiless = bodiless(method, h.status)
	*response = Response{Status: h.status, ContentLength: h.length, Trailer: h.trailer}
	switch {
	case r.bodiless || h.length == 0:
		response.ContentLength = 0
		r.done = true
	case h.chunked:
		r.body = httputil.NewChunkedReader(r.buffer)
	case h.length < 0:
		r.body = r.buffer
		r.keepAlive = false
	default:
		r.left = h.length
	}
}

// frameOdd prepares to read the body of a response that net/http parsed.
func (r *responseReader) frameOdd(method string, odd *http.Response, response *Response) {
	r.source.maxCount = math.MaxInt64
	r.odd = odd
	r.bodiless = bodiless(method, odd.StatusCode)
	r.body = odd.Body
	*response = responseOf(method, odd)
	r.done = response.ContentLength == 0
}

func (r *responseReader) addHeader(header http.Header) {
	if r.odd != nil {
		addEndToEnd(header, r.odd.Header)
	} else {
		r.head.addTo(header)
	}
}

// readBody returns io.EOF together with the last bytes where it can, which saves the caller a call.
func (r *responseReader) readBody(p []byte, response *Response) (n int, err error) {
	switch {
	case r.done:
		return 0, io.EOF
	case r.body == nil:
		n, err = r.buffer.Read(p[:min(int64(len(p)), r.left)])
		r.left -= int64(n)
		if r.left == 0 {
			r.done = true
			err = io.EOF
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return n, err
	}
	if n, err = r.body.Read(p); !errors.Is(err, io.EOF) {
		return n, err
	}
	if r.odd != nil {
		response.Trailer = r.odd.Trailer
	} else if r.head.chunked {
		if err := r.readTrailer(response); err != nil {
			return n, err
		}
	}
	r.done = true
	return n, io.EOF
}

func (r *responseReader) readTrailer(response *Response) error {
	for size := 2; ; size++ {
		data, err := r.buffer.Peek(size)
		switch {
		case errors.Is(err, io.EOF):
			return io.ErrUnexpectedEOF
		case errors.Is(err, bufio.ErrBufferFull):
			return errBadTrailer
		case err != nil:
			return err
		case string(data) == "\r\n":
			_, err = r.buffer.Discard(size)
			return err
		case bytes.HasSuffix(data, []byte("\r\n\r\n")):
			fields, err := textproto.NewReader(r.buffer).ReadMIMEHeader()
			if err != nil {
				return errBadTrailer
			} else if response.Trailer == nil {
				response.Trailer = http.Header{}
			}
			maps.Copy(response.Trailer, fields)
			return nil
		}
	}
}
