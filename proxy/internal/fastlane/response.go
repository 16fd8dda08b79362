package fastlane

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

const (
	// maxHeld is how much body is held back until the handler returns, so that
	// Content-Length can be set. net/http holds as much.
	maxHeld = 2 << 10
	// maxGathered is the most that is copied into one buffer to save a write.
	maxGathered = 36 << 10
)

// response is the http.ResponseWriter.
type response struct {
	header http.Header
	// out is ready to be sent.
	out []byte
	// held is the body written before the head was ended. It is at most maxHeld.
	held     []byte
	trailers []string
	date     date
	progress
}

// progress is the part of a response that starts afresh with each request.
type progress struct {
	conn *Conn
	// body is nil if the request has none.
	body           *body
	isHead, duplex bool

	// status is 0 until WriteHeader.
	status int
	// length is the declared one, or -1.
	length, written int64
	// These say what the handler's header had.
	hasType, hasDate, hasTrailers bool
	// headDone says that endHead has run, so no header can be added.
	headDone bool
	chunked  bool
	// closeAfter says that the connection ends with this response.
	closeAfter bool
	err        error
}

func (w *response) begin(c *Conn, r *http.Request) {
	w.conn = c
	w.isHead = r.Method == http.MethodHead
	w.closeAfter = r.Close
	w.length = -1
}

func (w *response) reset() {
	if w.conn.writeDue.Load() != 0 {
		w.conn.writeDue.Store(0)
	}
	clear(w.header)
	if cap(w.out) > 2*maxGathered {
		w.out = nil
	}
	w.progress = progress{}
	w.out = w.out[:0]
	w.held = w.held[:0]
	w.trailers = nil
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	if status < 100 || status > 999 {
		panic(fmt.Sprintf("invalid WriteHeader code %v", status))
	}
	w.out = appendStatusLine(w.out, status)
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		w.inform()
		return
	}
	w.status = status
	w.closeAfter = w.closeAfter || status == http.StatusSwitchingProtocols
	for name, values := range w.header {
		if w.interpret(name, values) {
			w.out = appendField(w.out, name, values...)
		}
	}
}

func (w *response) inform() {
	for name, values := range w.header {
		if name != "Content-Length" && name != "Transfer-Encoding" {
			w.out = appendField(w.out, name, values...)
		}
	}
	w.out = append(w.out, "\r\n"...)
	w.flush()
}

// interpret records what a header means for the response, and reports whether to send it as it is.
func (w *response) interpret(name string, values []string) bool {
	switch name {
	case "Content-Length":
		if len(values) > 0 {
			if length, err := strconv.ParseUint(values[0], 10, 63); err == nil {
				w.length = int64(length)
			}
		}
		return false
	case "Connection":
		w.closeAfter = w.closeAfter || httpguts.HeaderValuesContainsToken(values, "close")
		return false
	case "Transfer-Encoding":
		return false
	case "Content-Type":
		w.hasType = true
		return w.status != http.StatusNotModified
	case "Content-Encoding":
		w.hasType = w.hasType || (len(values) > 0 && values[0] != "")
	case "Date":
		w.hasDate = true
	case "Trailer":
		w.hasTrailers = w.hasTrailers || len(values) > 0
		for name := range strings.SplitSeq(strings.Join(values, ","), ",") {
			name = http.CanonicalHeaderKey(strings.TrimSpace(name))
			if httpguts.ValidTrailerHeader(name) {
				w.trailers = append(w.trailers, name)
			}
		}
	default:
		w.hasTrailers = w.hasTrailers || strings.HasPrefix(name, http.TrailerPrefix)
	}
	return true
}

func (w *response) allowsBody() bool {
	return w.status >= http.StatusOK && w.status != http.StatusNoContent && w.status != http.StatusNotModified
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case len(p) == 0:
		return 0, nil
	case !w.allowsBody():
		return 0, http.ErrBodyNotAllowed
	case w.length >= 0 && w.written+int64(len(p)) > w.length:
		w.closeAfter = w.closeAfter || !w.isHead
		return 0, http.ErrContentLength
	}
	w.written += int64(len(p))
	if !w.headDone {
		if (w.length < 0 || !w.hasType || w.body != nil) && len(w.held)+len(p) <= maxHeld {
			w.held = append(w.held, p...)
			return len(p), nil
		}
		w.endHead(p)
	}
	w.frame(p)
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// endHead finishes the head, and appends the held body. next is the body that
// follows, if that is known, for detecting a Content-Type.
func (w *response) endHead(next []byte) {
	w.headDone = true
	// Many clients read no answer until they have sent their whole body.
	if w.body != nil && !w.duplex && !w.closeAfter && !w.body.finish(true) {
		w.closeAfter = true
	}
	w.closeAfter = w.closeAfter || w.conn.server.config.Closing.Load()
	if w.closeAfter {
		w.out = append(w.out, "Connection: close\r\n"...)
	}
	if !w.hasDate {
		w.out = w.date.appendField(w.out)
	}
	if !w.hasType && w.written > 0 {
		const sniffed = 512
		w.out = appendField(w.out, "Content-Type", http.DetectContentType(append(w.held, next[:min(len(next), sniffed)]...)))
	}
	switch {
	case !w.allowsBody():
	case w.length >= 0:
		w.out = append(strconv.AppendInt(append(w.out, "Content-Length: "...), w.length, 10), "\r\n"...)
	case !w.isHead:
		w.out = append(w.out, "Transfer-Encoding: chunked\r\n"...)
		w.chunked = true
	}
	w.out = append(w.out, "\r\n"...)
	w.frame(w.held)
}

func (w *response) frame(p []byte) {
	if len(p) == 0 || w.isHead {
		return
	}
	if w.chunked {
		w.out = append(strconv.AppendInt(w.out, int64(len(p)), 16), "\r\n"...)
	}
	if len(w.out)+len(p) > maxGathered {
		w.flush()
	}
	if len(p) > maxGathered {
		w.send(p)
	} else {
		w.out = append(w.out, p...)
	}
	if w.chunked {
		w.out = append(w.out, "\r\n"...)
	}
}

func (w *response) flush() {
	w.send(w.out)
	w.out = w.out[:0]
}

func (w *response) send(p []byte) {
	if len(p) > 0 && w.err == nil {
		_, w.err = w.conn.stream.Write(p)
		if w.err != nil {
			w.conn.cancel()
		}
	}
}

// finish sends all that is left once the handler has returned.
func (w *response) finish() {
	w.WriteHeader(http.StatusOK)
	// The whole body is known, so declare its length. For HEAD, writing
	// nothing does not mean that the length is 0.
	if !w.headDone && w.length < 0 && !w.hasTrailers && (!w.isHead || w.written > 0) {
		w.length = w.written
	}
	// If the body is shorter than declared, close the connection, or the client would wait for the rest.
	w.closeAfter = w.closeAfter || (w.written < w.length && w.allowsBody() && !w.isHead)
	if !w.headDone {
		w.endHead(nil)
	}
	if w.chunked {
		w.out = append(w.appendTrailers(append(w.out, "0\r\n"...)), "\r\n"...)
	}
	w.flush()
}

func (w *response) appendTrailers(out []byte) []byte {
	for name, values := range w.header {
		if name, isTrailer := strings.CutPrefix(name, http.TrailerPrefix); isTrailer {
			out = appendField(out, name, values...)
		}
	}
	for _, name := range w.trailers {
		out = appendField(out, name, w.header[name]...)
	}
	return out
}

// Flush implements http.Flusher.
func (w *response) Flush() { _ = w.FlushError() }

// FlushError and the methods below are for http.ResponseController.
func (w *response) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if !w.headDone {
		w.endHead(nil)
	}
	w.flush()
	return w.err
}

func (w *response) EnableFullDuplex() error {
	w.duplex = true
	return nil
}

func (w *response) SetReadDeadline(deadline time.Time) error {
	if w.conn.inRawRead {
		// The whole request is here, so no read can wait.
		return nil
	}
	return w.conn.SetReadDeadline(deadline)
}

func (w *response) SetWriteDeadline(deadline time.Time) error {
	due := monotime.FromDeadline(deadline)
	w.conn.writeDue.Store(int64(due))
	if due != 0 && due <= monotime.Now() {
		// A write that is blocked has already read writeDue.
		return w.conn.SetWriteDeadline(deadline)
	}
	return nil
}
