package upstream

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/textproto"
	"strconv"
	"sync"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// fastConn is one connection of a fastTransport.
type fastConn struct {
	transport *fastTransport
	// generation is the transport's when the connection was dialled.
	generation uint64
	socket     socket
	// conn is the socket, or TLS on top of it.
	conn      net.Conn
	secure    bool
	idleSince monotime.Time
	// cleanEnd says that the last response had a body and left the kernel's buffer empty, so stray bytes are
	// unlikely to follow. A server that wrongly sends a body after HEAD or 204 may send it late.
	cleanEnd bool
	probe    [1]byte
}

// fastCall is one attempt on a fastConn. It holds the buffers, so that an idle connection has none.
type fastCall struct {
	x *Exchange
	// conn is nil once the response has been read, or given up.
	conn    *fastConn
	request []byte
	// records is the buffer for the request's TLS records.
	records  []byte
	response responseReader
	// answered is when the last bytes of the response arrived. The connection's idle time counts from then.
	answered monotime.Time
}

// maxKeptBuffer keeps a rare huge head from staying in memory.
const maxKeptBuffer = 64 << 10

var fastCalls = sync.Pool{New: func() any { return &fastCall{response: newResponseReader()} }}

func (t *fastTransport) roundTrip(x *Exchange) (reply, error) {
	call := fastCalls.Get().(*fastCall)
	call.x = x
	if err := call.exchange(t); err != nil {
		call.close()
		return nil, err
	}
	return call, nil
}

func (call *fastCall) exchange(t *fastTransport) (err error) {
	x := call.x
	call.request, err = appendRequest(call.request[:0], x)
	if err != nil {
		return err
	}
	began := monotime.Now()
	c := t.getConn(x, began)
	reused := c != nil
	if !reused {
		c, err = t.dial(x)
		connected := monotime.Now()
		x.Trace.Connect += connected.Sub(began)
		began = connected
		if err != nil {
			t.putConn(nil)
			return err
		}
	}
	call.conn = c
	c.socket.begin(x, began, began.Add(time.Duration(x.attempt.settings.ResponseTimeout)))
	call.response.reset(c.conn)
	if err = call.queueRequest(); err == nil {
		err = call.response.readHead(x.Request.Method, x.Request.Client, &x.Response)
	}
	call.answered = monotime.Now()
	x.Trace.Wait = call.answered.Sub(began)
	// Some servers send 408 when they close an idle connection. If TCP has acknowledged none of this request, the
	// 408 was sent before it arrived: treat the connection as stale, so that the request can be retried.
	if err == nil && reused && x.Response.Status == http.StatusRequestTimeout && unacknowledged(c.socket.Conn) >= c.socket.written {
		x.attempt.stale = true
		x.Response = Response{}
		return io.EOF
	}
	x.attempt.stale = reused && call.response.source.count == 0
	x.attempt.sent = x.attempt.sent || call.response.source.count > 0 || c.socket.mayHaveDelivered(err)
	if x.Request.LongResponse {
		call.request = nil
		call.records = nil
	}
	if err == nil && call.response.ended() {
		call.finish()
	}
	return err
}

func (t *fastTransport) dial(x *Exchange) (c *fastConn, err error) {
	c = &fastConn{transport: t, generation: t.generation.Load(), secure: t.endpoint.credentials != nil}
	ctx, cancel := x.untilEnded()
	defer cancel(nil)
	c.conn, err = t.endpoint.dial(ctx, dialOptions{protocol: "http/1.1", wrap: c.socket.attach})
	return c, err
}

// queueRequest leaves the request for the socket's next read to send.
func (call *fastCall) queueRequest() (err error) {
	s := &call.conn.socket
	s.pending = call.request
	if call.conn.secure {
		s.pending = call.records[:0]
		_, err = call.conn.conn.Write(call.request)
		call.records = s.pending
	}
	s.mode = modeExchange
	return err
}

func appendRequest(b []byte, x *Exchange) ([]byte, error) {
	r := &x.Request
	d := x.attempt.destination
	if !r.safeStart() {
		return b, errUnsafeRequest
	}
	b = append(append(b, r.Method...), ' ')
	b = d.appendQuery(d.appendPath(b, r.Path), r.Query)
	b = appendField(append(b, " HTTP/1.1\r\n"...), "Host", x.host())
	for name, values := range r.Header {
		if d.replaces(name) {
			continue
		} else if !safeField(name, values) {
			return b, errUnsafeRequest
		}
		for _, value := range values {
			if value != "" || name != "User-Agent" {
				b = appendField(b, name, textproto.TrimString(value))
			}
		}
	}
	if d.authorization != "" {
		b = appendField(b, "Authorization", d.authorization)
	}
	if len(x.body.whole) > 0 || expectsBody(r.Method) || r.declaresEmptyBody() {
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), int64(len(x.body.whole)), 10), "\r\n"...)
	}
	if d.endpoint.maxIdle == 0 {
		b = appendField(b, "Connection", "close")
	}
	return append(append(b, "\r\n"...), x.body.whole...), nil
}

func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
}

func (call *fastCall) addHeader(header http.Header) { call.response.addHeader(header) }

func (call *fastCall) read(p []byte) (int, error) {
	c := call.conn
	if c == nil {
		return 0, io.EOF
	}
	c.socket.timeoutAt = 0
	if timeout := call.x.attempt.settings.ReadTimeout; timeout > 0 {
		c.socket.timeoutAt = monotime.Now().Add(time.Duration(timeout))
	}
	received := c.socket.received
	n, err := call.response.readBody(p, &call.x.Response)
	if err != nil && call.response.ended() {
		if c.socket.received != received {
			call.answered = monotime.Now()
		}
		call.finish()
	}
	return n, err
}

// finish ends the call's use of its connection. The connection is kept for
// reuse only if exactly one whole response came over it.
func (call *fastCall) finish() {
	c := call.conn
	r := &call.response
	call.conn = nil
	reusable := c.socket.end() && r.ended() && r.keepAlive && !c.socket.reset
	if reusable && r.buffer.Buffered() > 0 {
		c.transport.sentExtraBytes.Store(true)
		reusable = false
	}
	if !reusable || (c.secure && !c.isIdleAndOpen(modeNoRead)) {
		c.closeSocket()
		c.transport.putConn(nil)
		return
	}
	c.idleSince = call.answered
	c.cleanEnd = c.socket.drained && !r.bodiless
	c.transport.putConn(c)
}

func (call *fastCall) close() {
	if call.conn != nil {
		call.finish()
	}
	call.x = nil
	call.response.reset(nil)
	if cap(call.request) <= maxKeptBuffer {
		fastCalls.Put(call)
	}
}

// isIdleAndOpen reports whether the connection is open and has nothing to read. It does not wait.
func (c *fastConn) isIdleAndOpen(mode socketMode) bool {
	c.socket.mode = mode
	n, err := c.conn.Read(c.probe[:])
	c.socket.mode = modePlain
	if n > 0 {
		c.transport.sentExtraBytes.Store(true)
	}
	return n == 0 && errors.Is(err, errWouldBlock)
}

// closeSocket closes the connection without TLS's close_notify, whose write could block. The server does
// not need it to find the end of a request, since each has a declared length.
func (c *fastConn) closeSocket() { _ = c.socket.Close() }
