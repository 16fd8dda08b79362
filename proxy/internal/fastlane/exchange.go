package fastlane

import (
	"bytes"
	"io"
	"net/http"
	"runtime/debug"
	"sync"
)

// maxHeadSize is the largest head that the lane parses. No listener's
// max_header_size is smaller. A larger head goes to net/http.
const maxHeadSize = 8 << 10

// exchange is the buffers of one request. A connection takes one from a
// pool when bytes arrive, and returns it when idle.
type exchange struct {
	head
	response response
	// unread is the part of buf that has arrived and is not yet used.
	unread []byte
	// needsParse says that unread has changed in a way that may give another parseResult.
	needsParse bool
	buf        []byte
}

var exchanges = sync.Pool{New: func() any {
	return &exchange{head: head{header: http.Header{}}, response: response{header: http.Header{}}, buf: make([]byte, maxHeadSize)}
}}

// fill reads once into buf. unread must be shorter than buf.
func (x *exchange) fill(from io.Reader) (int, error) {
	held := len(x.unread)
	if cap(x.unread) < len(x.buf) {
		copy(x.buf, x.unread)
	}
	n, err := from.Read(x.buf[held:])
	x.unread = x.buf[:held+n]
	// A head that trickles in is parsed once a line, not once a byte.
	x.needsParse = n > 0 && (held == 0 || held+n == len(x.buf) || bytes.IndexByte(x.unread[held:], '\n') >= 0)
	return n, err
}

// serveRequest serves the request whose head has been parsed.
func (c *Conn) serveRequest() action {
	x := c.x
	r := &x.request
	w := &x.response
	r.RemoteAddr = c.remote
	r.TLS = c.secure
	w.begin(c, r)
	if r.ContentLength > 0 {
		buffered := min(r.ContentLength, int64(len(x.unread)))
		w.body = &body{conn: c, buffered: x.unread[:buffered], remaining: r.ContentLength - buffered}
		r.Body = w.body
		x.unread = x.unread[buffered:]
	}
	clientCloses := r.Close
	if r.Method == http.MethodPost {
		c.skippableLineEnds = len(endOfHead)
	}

	c.watch.begin()
	returned := c.callHandler(w, r)
	c.endWatch()
	if returned {
		w.finish()
	}
	keep := returned && w.err == nil && !w.closeAfter && c.ctx.Err() == nil
	bodyEnded := w.body == nil || w.body.finish(keep)
	failed := w.err != nil
	w.reset()
	x.reset()
	x.needsParse = len(x.unread) > 0

	switch {
	case keep && bodyEnded:
		if !c.inRawRead {
			// The handler may have set a read deadline, so make awaitRequest set a new one.
			c.deadline = 0
		}
		c.awaitRequest()
		return wait
	case failed || (clientCloses && bodyEnded):
		return hangUp
	}
	return lingerAndHangUp
}

func (c *Conn) callHandler(w http.ResponseWriter, r *http.Request) (returned bool) {
	defer func() {
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // as in net/http
			c.server.config.Logger.Error("a request caused a panic", "panic", cause, "stack", string(debug.Stack()))
		}
	}()
	c.server.config.Handler.ServeHTTP(w, r)
	return true
}
