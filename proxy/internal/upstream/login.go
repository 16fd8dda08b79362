package upstream

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// NTLM and Negotiate log in the connection and not the request, so the server takes whoever uses that
// connection next for the same user. A request with such credentials therefore gets a connection of its own,
// which is closed after the response. The exception is a response that only continues the handshake. Its
// connection is not logged in yet, and is kept for the next step from the same connection of the client's.

const (
	// handshakeTimeout is how long a connection is kept for the next step.
	handshakeTimeout = 10 * time.Second
	// maxHandshakes bounds the connections that one pool keeps in that way.
	maxHandshakes = 1024
)

// logsInConnection reports whether a credential or a challenge has a scheme that logs in the connection.
func logsInConnection(value string) bool {
	value = strings.TrimLeft(value, " \t")
	for _, scheme := range [...]string{"ntlm", "nego", "kerberos"} {
		if len(value) >= len(scheme) && strings.EqualFold(value[:len(scheme)], scheme) {
			return true
		}
	}
	return false
}

func (r *Request) logsInConnection() bool {
	return slices.ContainsFunc(r.Header["Authorization"], logsInConnection) || slices.ContainsFunc(r.Header["Proxy-Authorization"], logsInConnection)
}

// continuesHandshake reports whether a response has a challenge with a token. A bare scheme starts a handshake anew.
func continuesHandshake(response *http.Response) bool {
	return response.StatusCode == http.StatusUnauthorized && slices.ContainsFunc(response.Header["Www-Authenticate"], func(challenge string) bool {
		first, _, _ := strings.Cut(challenge, ",")
		return logsInConnection(first) && len(strings.Fields(first)) > 1
	})
}

// handshakeKey names a client's connection. The address tells apart the clients that a trusted proxy carries on one.
type handshakeKey struct {
	peer   string
	client netip.Addr
}

func (r *Request) handshakeKey() handshakeKey { return handshakeKey{r.Peer, r.ClientAddr} }

// handshake is a connection that waits for the next step.
type handshake struct {
	transport *stdTransport
	server    *server
	expiry    *time.Timer
}

// handshakes holds a pool's waiting connections.
type handshakes struct {
	// mu guards waiting.
	mu      sync.Mutex
	waiting map[handshakeKey]*handshake
}

// keep reports false if there is no room.
func (hs *handshakes) keep(key handshakeKey, h *handshake) bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if len(hs.waiting) >= maxHandshakes || hs.waiting[key] != nil {
		return false
	}
	if hs.waiting == nil {
		hs.waiting = map[handshakeKey]*handshake{}
	}
	hs.waiting[key] = h
	h.expiry = time.AfterFunc(handshakeTimeout, func() {
		hs.mu.Lock()
		defer hs.mu.Unlock()
		if hs.waiting[key] == h {
			delete(hs.waiting, key)
		}
	})
	return true
}

// take returns nil if the client has no connection waiting.
func (hs *handshakes) take(key handshakeKey) *handshake {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.waiting[key]
	if h != nil {
		delete(hs.waiting, key)
		h.expiry.Stop()
	}
	return h
}

// resumeHandshake steers a request to the server on which its handshake began, if it has one.
func (x *Exchange) resumeHandshake(hints *pickHints) {
	x.logsIn = x.Request.logsInConnection()
	if !x.logsIn {
		return
	}
	x.handshake = x.pool.handshakes.take(x.Request.handshakeKey())
	if x.handshake != nil {
		hints.cookie = x.handshake.server.cookie
	}
}

// loginTransport sends one attempt over a connection that no other client gets.
type loginTransport struct{ http2 bool }

func (t loginTransport) roundTrip(x *Exchange) (reply, error) {
	e := x.endpoint()
	var own *stdTransport
	if h := x.handshake; h != nil && h.transport.endpoint == e && h.transport.http2 == t.http2 {
		own = h.transport
	} else {
		own = newStdTransport(e, t.http2)
		// This also closes a connection whose next step never comes.
		own.inner.IdleConnTimeout = handshakeTimeout
	}
	x.handshake = nil
	call, err := own.send(x)
	if err != nil {
		own.inner.CloseIdleConnections()
		return nil, err
	}
	if !continuesHandshake(call.result) || !x.pool.handshakes.keep(x.Request.handshakeKey(), &handshake{transport: own, server: x.attempt.server}) {
		call.afterClose = own.inner.CloseIdleConnections
	}
	return call, nil
}
