// Package front is the contract between the pipeline and a front: the server code that reads HTTP
// requests from a connection and calls the pipeline as an http.Handler. The fronts are net/http's
// HTTP/1.1, net/http's HTTP/2 and the fast lane.
//
// The pipeline reaches its client only through a [Client]. A front must:
//
//   - pass a ResponseWriter that implements [Writer], and that can be hijacked if the request is
//     an HTTP/1.1 upgrade;
//   - set the request's RemoteAddr, Host, ProtoMajor and ContentLength, and TLS if there is any;
//   - end the request's context when the client leaves, if anything waits on its Done channel;
//   - bound each write to its socket by the send timeout, if the handler has set no deadline;
//   - behave as each method of Writer and Client, and [Abort], says.
//
// In return, the pipeline:
//
//   - keeps no reference to the request, its URL, its body or either header once it has returned,
//     so a front may reuse them (strings must stay valid);
//   - does not rely on the context ending when it returns;
//   - uses the writer on the handler's goroutine only, except that another goroutine may read the
//     body, and either may call SetReadDeadline. Any may call SetWriteDeadline with a time that has passed.
//
// The tests of this package hold every front to the contract. A new front is one more row in their table.
package front

import (
	"bufio"
	"maps"
	"net"
	"net/http"
	"time"
)

// Writer is the ResponseWriter that a front must provide.
type Writer interface {
	http.ResponseWriter
	// FlushError sends the head and all that has been written, without waiting for the handler to return.
	FlushError() error
	// SetReadDeadline makes reads of the body fail with os.ErrDeadlineExceeded from that time on,
	// including a read that is already blocked. The zero time removes the deadline.
	SetReadDeadline(time.Time) error
	// SetWriteDeadline bounds the writes that begin after it, including those that the front makes
	// once the handler has returned. The zero time removes the deadline. A front may end the
	// response when the deadline passes even if no write is in progress, as HTTP/2 does.
	// A deadline that has passed also ends a write that is blocked.
	SetWriteDeadline(time.Time) error
	// EnableFullDuplex keeps the body readable after the response has begun.
	EnableFullDuplex() error
}

// bufferedSize is the size of body that a front must take into its own buffer, so that writing it cannot block.
const bufferedSize = 1 << 10

// Client is the pipeline's side of one request's connection or stream.
type Client struct {
	Writer
	request     *http.Request
	sendTimeout time.Duration
	// sent counts the bytes that were given to Send.
	sent int64
}

// NewClient returns the client that sent r. It panics if w is not a Writer, which is a bug in the front.
func NewClient(w http.ResponseWriter, r *http.Request, sendTimeout time.Duration) Client {
	return Client{Writer: w.(Writer), request: r, sendTimeout: sendTimeout}
}

// Inform sends a 1xx response with header. The header of the final response is left as it was.
func (c *Client) Inform(status int, header http.Header) {
	// A front sends "100 Continue" by itself when the body is first read, and HTTP/1.0 has no 1xx responses.
	if status == http.StatusContinue || !c.request.ProtoAtLeast(1, 1) {
		return
	}
	final := c.Header()
	kept := maps.Clone(final)
	clear(final)
	maps.Copy(final, header)
	c.WriteHeader(status)
	clear(final)
	maps.Copy(final, kept)
}

// RelayHead is WriteHeader for a response from another server. If that has no Content-Type, the front must not guess one.
func (c *Client) RelayHead(status int) {
	header := c.Header()
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil
	}
	c.WriteHeader(status)
}

// Send writes part of the body, and with flush sends it at once. It fails if the client
// does not take the part within the send timeout.
func (c *Client) Send(p []byte, flush bool) error {
	c.sent += int64(len(p))
	if !flush && c.sent <= bufferedSize && c.request.ProtoMajor == 1 {
		// This cannot block, and an HTTP/1 front bounds its own last write, so a small response costs no deadline.
		// On HTTP/2 even one byte waits for the client to open its window.
		_, err := c.Writer.Write(p)
		return err
	}
	_ = c.SetWriteDeadline(time.Now().Add(c.sendTimeout))
	if len(p) > 0 {
		if _, err := c.Writer.Write(p); err != nil {
			return err
		}
	}
	if !flush {
		// The deadline stays, for what the front sends once the handler has returned.
		return nil
	}
	if err := c.FlushError(); err != nil {
		return err
	}
	// Otherwise the front might end a stream that is only waiting for the backend's next part.
	_ = c.SetWriteDeadline(time.Time{})
	return nil
}

// Write is Send without a flush. It hides the Writer's own method, so that no write escapes the send timeout.
func (c *Client) Write(p []byte) (int, error) {
	if err := c.Send(p, false); err != nil {
		return 0, err
	}
	return len(p), nil
}

// AnnounceTrailer names a trailer in the head. Call it before the head is written.
func (c *Client) AnnounceTrailer(name string) {
	header := c.Header()
	header["Trailer"] = append(header["Trailer"], name)
	if c.request.ProtoMajor == 1 {
		// HTTP/1.1 carries trailers only after a chunked body.
		delete(header, "Content-Length")
	}
}

// SetTrailer sets a trailer once the body has been sent, or omits it if values is nil.
// After a flushed head of unknown length it need not have been announced: gRPC announces none.
func (c *Client) SetTrailer(name string, values []string) {
	header := c.Header()
	// A front would send a header with an announced name again, as a trailer.
	delete(header, name)
	if values != nil {
		header[http.TrailerPrefix+name] = values
	}
}

var closeConnection = []string{"close"}

// CloseAfterResponse makes this the last response on an HTTP/1 connection. Call it before the
// head is written. An HTTP/2 connection stays open, since other requests share it.
func (c *Client) CloseAfterResponse() {
	if c.request.ProtoMajor == 1 {
		c.Header()["Connection"] = closeConnection
	}
}

// Hijack takes over the connection of an HTTP/1.1 request for an upgrade. The reader holds
// whatever the client has sent after its request.
func (c *Client) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(c.Writer).Hijack()
}

// Abort leaves the handler by a panic, which the front must recover without logging an error.
// The front then closes the connection or resets the stream, so that the client cannot take a
// partial response, or the lack of one, for a complete response.
func Abort() { panic(http.ErrAbortHandler) }
