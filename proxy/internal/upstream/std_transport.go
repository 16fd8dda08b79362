package upstream

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// maxResponseHead bounds a response's status line and fields.
const maxResponseHead = 1 << 20

// maxUnreadResponse is how much of an HTTP/2 response a server may send before the client has taken it.
const maxUnreadResponse = 256 << 10

// stdTransport speaks one version of HTTP to one endpoint through net/http.
type stdTransport struct {
	endpoint *endpoint
	inner    *http.Transport
	http2    bool
}

func newStdTransport(e *endpoint, http2 bool) *stdTransport {
	o := dialOptions{protocol: "http/1.1", wrap: newMeteredConn}
	if http2 {
		o = dialOptions{protocol: "h2"}
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := e.dial(ctx, o)
		if err != nil || http2 {
			return conn, err
		}
		return &copyingConn{Conn: conn}, nil
	}
	protocols := new(http.Protocols)
	protocols.SetHTTP1(!http2)
	protocols.SetHTTP2(http2)
	protocols.SetUnencryptedHTTP2(http2 && e.credentials == nil)
	return &stdTransport{endpoint: e, http2: http2, inner: &http.Transport{
		DialContext:            dial,
		DialTLSContext:         dial,
		Protocols:              protocols,
		DisableCompression:     true,
		DisableKeepAlives:      e.maxIdle == 0,
		MaxIdleConnsPerHost:    e.maxIdle,
		IdleConnTimeout:        e.idleTimeout,
		ExpectContinueTimeout:  continueTimeout,
		MaxResponseHeaderBytes: maxResponseHead,
		// Pings find a dead connection, which many requests would otherwise share.
		HTTP2: &http.HTTP2Config{SendPingTimeout: 5 * time.Minute, MaxReceiveBufferPerStream: maxUnreadResponse},
	}}
}

// stdCall is one attempt through net/http, which calls it from goroutines of its own.
type stdCall struct {
	x        *Exchange
	ctx      context.Context
	cancel   context.CancelCauseFunc
	watchdog *watchdog
	result   *http.Response
	// expectation is nil unless the request has an Expect header.
	expectation *expectation
	// afterClose may be nil.
	afterClose func()

	// mu guards the fields below, which net/http's trace hooks set.
	mu sync.Mutex
	// client is set to nil when RoundTrip returns, so that a late 1xx response is not passed on.
	client        Client
	informational int
	connected     monotime.Time
	// conn is the HTTP/1.1 connection in use, and is nil for HTTP/2.
	conn *meteredConn
	// mark is how many bytes had been written to conn before this request.
	mark                   int64
	head                   *copyingConn
	reused, sent, answered bool
}

func (t *stdTransport) roundTrip(x *Exchange) (reply, error) {
	call, err := t.send(x)
	if err != nil {
		return nil, err
	}
	return call, nil
}

func (t *stdTransport) send(x *Exchange) (*stdCall, error) {
	call := &stdCall{x: x, client: x.Request.Client}
	call.ctx, call.cancel = detach(x.watchedContext())
	x.Request.Session.OnEnd(call.cancel)
	call.watchdog = &watchdog{expire: func() { call.cancel(errResponseTimeout) }}
	if x.Request.Header["Expect"] != nil {
		call.expectation = &expectation{attempt: call.ctx, decided: make(chan struct{})}
	}
	request, err := t.request(call)
	if err != nil {
		call.cancel(nil)
		return nil, err
	}
	if x.attempt.fresh {
		t.inner.CloseIdleConnections()
	}
	began := monotime.Now()
	call.result, err = t.inner.RoundTrip(request.WithContext(httptrace.WithClientTrace(call.ctx, call.trace())))
	call.watchdog.set(0)
	call.recordProgress(began, err)
	if err == nil {
		call.expectation.noteStatus(call.result.StatusCode)
		err = call.accept()
	}
	if err != nil {
		err = cmp.Or(context.Cause(call.ctx), err)
		call.close()
		return nil, err
	}
	return call, nil
}

// request copies all that it takes from the exchange, since net/http may use it after the exchange is closed.
func (t *stdTransport) request(call *stdCall) (*http.Request, error) {
	x := call.x
	r := &x.Request
	d := x.attempt.destination
	header, safe := outgoingHeader(r, &d.target)
	address, err := t.url(string(d.appendPath(nil, r.Path)), string(d.appendQuery(nil, r.Query)))
	if !safe || err != nil || !r.safeStart() {
		return nil, errUnsafeRequest
	}
	if r.declaresEmptyBody() && !expectsBody(r.Method) {
		header["content-length"] = []string{"0"} // net/http would leave out the canonical spelling
	}
	out := &http.Request{Method: r.Method, URL: address, Host: x.host(), Header: header, ContentLength: r.ContentLength}
	// net/http waits for "100 Continue" only if the request names its version.
	out.ProtoMajor = 1
	out.ProtoMinor = 1
	if stream := x.body.stream; stream != nil {
		out.Trailer = stream.trailerNames.Clone()
		if out.Trailer != nil && !t.http2 {
			out.ContentLength = -1 // HTTP/1.1 only has trailers after chunks
		}
		if out.ContentLength < 0 && !t.http2 {
			out.TransferEncoding = []string{"chunked"}
		}
		out.Body = stream.reader(out.Trailer, call)
		if t.http2 {
			out.GetBody = func() (io.ReadCloser, error) {
				if !stream.rewind() {
					return nil, errors.New("the server refused the stream, and its body is too large to send again")
				}
				return stream.reader(out.Trailer, call), nil
			}
		}
	} else if whole := slices.Clone(x.body.whole); whole != nil {
		out.Body = io.NopCloser(bytes.NewReader(whole))
		if x.Request.LongResponse {
			// This reader lets go of the body once it has been read.
			out.Body = io.NopCloser(&net.Buffers{whole})
		}
		if t.http2 {
			// GetBody lets net/http resend the request. Over HTTP/2 it does so only if
			// the server says that it has not processed it.
			out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(whole)), nil }
		}
	}
	return out, nil
}

// url keeps the escapes of path as they are.
func (t *stdTransport) url(path, query string) (*url.URL, error) {
	u := &url.URL{Scheme: "http", Host: "server", Opaque: path, RawQuery: strings.TrimPrefix(query, "?")}
	if t.endpoint.credentials != nil {
		u.Scheme = "https"
	}
	var err error
	if strings.HasPrefix(path, "//") { // as Opaque, it would be taken for a host
		u.Opaque = ""
		u.RawPath = path
		u.Path, err = url.PathUnescape(path)
	}
	return u, err
}

func outgoingHeader(r *Request, t *target) (header http.Header, safe bool) {
	header = make(http.Header, len(r.Header)+2)
	header["User-Agent"] = nil // or net/http would add its own
	for name, values := range r.Header {
		if t.replaces(name) {
			continue
		} else if !safeField(name, values) {
			return nil, false
		}
		// net/http resends any request that has an Idempotency-Key or X-Idempotency-Key header. It looks only
		// for the canonical spelling, so lower case leaves the decision to mayRetry.
		if r.ContentLength == 0 && !idempotent(r.Method) && strings.HasSuffix(name, "Idempotency-Key") {
			name = strings.ToLower(name)
		}
		header[name] = slices.Clone(values)
	}
	if t.authorization != "" {
		header["Authorization"] = []string{t.authorization}
	}
	return header, true
}

func (c *stdCall) trace() *httptrace.ClientTrace {
	timeout := time.Duration(c.x.attempt.settings.ResponseTimeout)
	note := func(flag *bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		*flag = true
	}
	return &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			c.watchdog.set(timeout)
			c.mu.Lock()
			defer c.mu.Unlock()
			c.connected = monotime.Now()
			c.reused = info.Reused
			if conn, isHTTP1 := info.Conn.(*copyingConn); isHTTP1 {
				c.conn = meterOf(conn.Conn)
				c.head = conn
				// net/http may hand out a connection before its last call has closed it. Nothing is then
				// written, so the request is retried.
				conn.closeIfAmbiguous()
				c.mark = c.conn.position()
				c.head.start()
			}
		},
		WroteHeaders: func() { note(&c.sent) },
		GotFirstResponseByte: func() {
			note(&c.answered)
			c.expectation.noteAnswering()
		},
		Got1xxResponse: c.inform,
	}
}

func (c *stdCall) inform(status int, fields textproto.MIMEHeader) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expectation.noteStatus(status)
	c.informational++
	if c.informational > maxInformational {
		return errTooManyInformational
	}
	inform(c.client, status, http.Header(fields))
	return nil
}

func inform(client Client, status int, fields http.Header) {
	if client != nil {
		header := http.Header{}
		addEndToEnd(header, fields)
		client.Inform(status, header)
	}
}

// recordProgress sets the exchange's timings, and whether the attempt was sent or stale.
func (c *stdCall) recordProgress(began monotime.Time, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.client = nil
	x := c.x
	ended := monotime.Now()
	connected := cmp.Or(c.connected, ended)
	x.Trace.Connect += connected.Sub(began)
	x.Trace.Wait = ended.Sub(connected)
	x.attempt.stale = c.reused && !c.answered
	if c.conn != nil {
		c.sent = c.answered || c.ctx.Err() != nil || c.conn.mayHaveDelivered(c.mark)
	}
	x.attempt.sent = x.attempt.sent || c.sent || err == nil
}

// accept checks the response's status, and sets the exchange's Response.
func (c *stdCall) accept() error {
	x := c.x
	result := c.result
	switch {
	case result.StatusCode < http.StatusContinue:
		return errBadStatus
	case result.StatusCode == http.StatusSwitchingProtocols:
		conn, switched := result.Body.(io.ReadWriteCloser)
		if !switched || !offered(x.Request.Header["Upgrade"], result.Header.Get("Upgrade")) {
			return errUnwantedUpgrade
		}
		x.Response = Response{Status: result.StatusCode, Tunnel: &tunnel{ReadWriteCloser: conn}}
	default:
		if c.head != nil {
			c.head.dropHopByHop(result)
			httpheader.RemoveImpliedCacheControl(result.Header)
		}
		x.Response = responseOf(x.Request.Method, result)
	}
	return nil
}

// offered reports whether each protocol that the server switched to is among the client's.
func offered(offers []string, chosen string) bool {
	for protocol := range strings.SplitSeq(chosen, ",") {
		protocol = strings.TrimSpace(protocol)
		if protocol == "" || !httpguts.HeaderValuesContainsToken(offers, protocol) {
			return false
		}
	}
	return true
}

func responseOf(method string, result *http.Response) Response {
	response := Response{Status: result.StatusCode, ContentLength: result.ContentLength, Trailer: maps.Clone(result.Trailer)}
	if bodiless(method, result.StatusCode) {
		response.ContentLength = 0
	}
	return response
}

func bodiless(method string, status int) bool {
	return method == http.MethodHead || status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
}

func (c *stdCall) addHeader(header http.Header) {
	addEndToEnd(header, c.result.Header)
	if c.result.StatusCode == http.StatusSwitchingProtocols {
		header["Connection"] = []string{"Upgrade"}
		header["Upgrade"] = c.result.Header["Upgrade"]
	}
}

func (c *stdCall) read(p []byte) (int, error) {
	if timeout := time.Duration(c.x.attempt.settings.ReadTimeout); timeout > 0 {
		timer := time.AfterFunc(timeout, c.watchdog.expire)
		defer timer.Stop()
	}
	n, err := c.result.Body.Read(p)
	if errors.Is(err, io.EOF) {
		c.x.Response.Trailer = c.result.Trailer
	} else if err != nil {
		err = cmp.Or(context.Cause(c.ctx), err)
	}
	return n, err
}

// close cancels first: an HTTP/2 body's Close would wait for an upload that has stalled.
func (c *stdCall) close() {
	c.cancel(nil)
	if c.result != nil {
		_ = c.result.Body.Close()
	}
	c.mu.Lock()
	conn := c.head
	c.mu.Unlock()
	if conn != nil {
		conn.closeIfAmbiguous()
	}
	if c.afterClose != nil {
		c.afterClose()
	}
}
