package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/listen"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

const defaultTunnelTimeout = time.Hour

// upgradeOf returns the protocols that r asks to switch to, if it may.
func upgradeOf(r *http.Request) string {
	asked := r.Header["Upgrade"]
	if len(asked) != 1 || r.ProtoMajor != 1 || r.ProtoMinor < 1 || r.ContentLength != 0 ||
		!httpguts.HeaderValuesContainsToken(r.Header["Connection"], "Upgrade") {
		return ""
	}
	// A tunnel that carries HTTP would let further requests bypass routes and quotas.
	for protocol := range strings.SplitSeq(strings.ToLower(asked[0]), ",") {
		switch name, _, _ := strings.Cut(strings.TrimSpace(protocol), "/"); name {
		case "h2c", "h2", "http", "tls":
			return ""
		}
	}
	return asked[0]
}

// tunnel joins the client's connection to the backend's after a 101. The request keeps its slots until it closes.
func (f *forwarder) tunnel() *refusal {
	header := f.client.Header()
	protocol := header.Get("Upgrade")
	var conn net.Conn
	var buffered *bufio.ReadWriter
	err := errors.New("the server switched to a protocol that was not asked for")
	if httpguts.HeaderValuesContainsToken(f.outgoing["Upgrade"], protocol) {
		conn, buffered, err = f.client.Hijack()
	}
	if err != nil {
		clear(header)
		return f.backendFailed(&upstream.Failure{Reason: upstream.ServerFailed, Cause: err})
	}
	f.finishHead(header)
	head := bytes.NewBufferString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = header.Write(head) // a Buffer never fails
	head.WriteString("\r\n")
	// The client may have sent more behind its request.
	early, _ := buffered.Peek(buffered.Reader.Buffered())

	t := &splice{client: conn, server: f.backend.Response.Tunnel, idleTimeout: f.listener.TunnelTimeout.Or(defaultTunnelTimeout)}
	t.sendTimeout = f.listener.SendTimeout.Or(listen.DefaultSendTimeout)
	t.closeOnClientEOF = strings.EqualFold(protocol, "websocket")
	f.upgraded.Store(true)
	f.session.OnEnd(t.interrupt)
	if f.Caller != nil {
		f.onRevocation(t.close)
	}
	f.Ending = f.endingOr(t.run(f.Request.Context(), head.Bytes(), early, f.countBytesIn, f.countBytesOut))
	return nil
}
