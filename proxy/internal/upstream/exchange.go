package upstream

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/session"
)

// Request is what the caller wants sent. Nothing that it refers to is changed, and
// nothing is used once the Exchange is closed.
type Request struct {
	Context context.Context
	Method  string
	// Path is escaped, and follows the path of the server's URL. An empty one leaves that as written.
	Path string
	// Query is raw, with no "?".
	Query string
	// Host replaces the server's own name in the Host header.
	Host string
	// Header holds no hop-by-hop fields, but for "Te: trailers" and the Connection and
	// Upgrade of an upgrade. Its Host, Transfer-Encoding and Trailer are ignored, and so is any Content-Length but 0.
	Header http.Header
	// ContentLength is 0 for no body, and -1 for one of unknown length.
	ContentLength int64
	Body          io.Reader
	// Trailer names the trailers, and holds their values once Body has ended.
	Trailer http.Header

	// Client may be nil if Body never blocks.
	Client Client
	// Observer may be nil.
	Observer Observer
	// Session may be nil. If it is ended, the exchange fails as if the client had left.
	Session *session.Session
	// Watcher may be nil.
	Watcher    Watcher
	ClientAddr netip.Addr
	// Peer is the far end of the client's connection, with its port.
	Peer string
	// Secure says that the client came over TLS.
	Secure bool
	// RetryNonIdempotent lets any method be sent again after a server has seen it.
	RetryNonIdempotent bool
	// LongResponse says that the response may go on for minutes, so the buffers that held the request are not kept for reuse.
	LongResponse bool
}

// Client is the side of the proxy that faces the caller.
type Client interface {
	// Inform passes on a 1xx response other than 101. It is only called while Do runs.
	Inform(status int, header http.Header)
	// InterruptBody makes a Read of the request's Body return, if one is under way.
	InterruptBody()
	// BeginAttempt says which protocol a streamed body is about to be sent in. It is only called while Do runs.
	BeginAttempt(http2 bool)
}

// Watcher lets the caller break off an exchange that lasts, without paying for that on quick ones.
type Watcher interface {
	// Watch returns the context that replaces the request's. It is called at most once, by Do or Read.
	Watch(parent context.Context) context.Context
}

// watchedContext returns the request's context, for a wait that may be long.
func (x *Exchange) watchedContext() context.Context {
	if r := &x.Request; r.Watcher != nil {
		r.Context = r.Watcher.Watch(r.Context)
		r.Watcher = nil
	}
	return x.Request.Context
}

// Response is a server's answer. Its body is read from the Exchange.
type Response struct {
	Status int
	// ContentLength is the number of bytes that Read will give, or -1.
	ContentLength int64
	// Trailer names the announced trailers, and holds all that came once Read has returned io.EOF.
	Trailer http.Header
	// Tunnel is the server's connection after a 101. Closing the Exchange closes it.
	Tunnel Conn
}

// Conn is a stream of bytes whose sending half can be closed alone.
type Conn interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// Trace records the servers tried and the time spent. It is valid after a failure too.
type Trace struct {
	// Server is the address of the last server tried.
	Server   string
	Attempts int
	// Queue and Connect add up over attempts. Wait is the last attempt's, up to the response's head.
	Queue, Connect, Wait time.Duration
}

// Exchange is one request and its response. Set Request, call Pool.Do, read
// the body, and Close; it can then be used again.
type Exchange struct {
	Request  Request
	Response Response
	Trace    Trace

	pool    *Pool
	attempt attempt
	body    requestBody
	reply   reply
	// logsIn says that the request's credentials log in the connection that carries them.
	logsIn bool
	// handshake is the connection on which that login began, or nil.
	handshake *handshake
}

// Read reads the response's body. An error other than io.EOF is a *Failure,
// and means that the client must not be shown a clean end.
func (x *Exchange) Read(p []byte) (int, error) {
	n, err := x.reply.read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, x.classifyError(err)
	}
	return n, err
}

// Close ends the exchange, whether or not Do succeeded. Trace stays until the next Do.
func (x *Exchange) Close() {
	x.endAttempt()
	x.body.close(x.Request.Client)
	*x = Exchange{Trace: x.Trace}
}

// endAttempt releases the attempt's connection and its assignment.
func (x *Exchange) endAttempt() {
	if x.reply != nil {
		x.reply.close()
		x.reply = nil
	}
	if x.attempt.server != nil {
		x.pool.release(x.attempt.server)
	}
	x.Response = Response{}
	x.attempt = attempt{}
}

// attempt is one try on one server.
type attempt struct {
	assignment
	// fresh says that the attempt must dial a new connection, because a reused one turned out to be closed.
	fresh bool
	// sent says that the server may have seen the request. Once set it stays set, and
	// the request is then retried only if it is safeToResend.
	sent bool
	// stale says that a reused connection ended before any of the response came.
	// That does not count as a failure of the server.
	stale bool
	// guessedHTTP2 says that HTTP/2 was chosen for the request's Content-Type, and not by the backend's settings.
	guessedHTTP2 bool
}

// transport sends one attempt to a server.
type transport interface {
	// roundTrip sets x.Response, and sets x.attempt.sent and stale even if it fails.
	roundTrip(x *Exchange) (reply, error)
}

// reply is a response whose head has been read.
type reply interface {
	// addHeader adds the end-to-end fields to header.
	addHeader(header http.Header)
	read(p []byte) (int, error)
	close()
}
