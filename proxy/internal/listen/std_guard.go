package listen

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/front"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// http1Guard is what a connection needs to make up for net/http's HTTP/1 server, which reuses
// a connection after ambiguous framing, resets one whose client is still sending, and writes with no deadline.
type http1Guard struct {
	// mayBeSending says that the current request has a body, so that closing must linger.
	mayBeSending atomic.Bool
	// hasWriteDeadline says that the handler has set one.
	hasWriteDeadline atomic.Bool
	// finished says that the connection has had its last request. Only its handlers use it.
	finished bool

	// mu guards framing, since net/http also reads in the background.
	mu      sync.Mutex
	framing httpheader.FramingScanner
}

func (g *http1Guard) scan(data []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.framing.Scan(data)
}

func (g *http1Guard) isAmbiguous(r *http.Request) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	// Only a chunked request can have had both fields. This spares a request that is pipelined before one.
	return (r.ProtoMinor == 0 || r.ContentLength < 0) && g.framing.IsAmbiguous(r.ProtoMinor == 0)
}

type guardKey struct{}

func withGuard(ctx context.Context, c net.Conn) context.Context {
	switch h := c.(type) {
	case *headTimer:
		return context.WithValue(ctx, guardKey{}, &h.guard)
	case secureHeadTimer:
		return context.WithValue(ctx, guardKey{}, &h.guard)
	}
	return ctx
}

// serveStd serves a request that net/http has parsed.
func (s *server) serveStd(w http.ResponseWriter, r *http.Request) {
	if g, guarded := r.Context().Value(guardKey{}).(*http1Guard); guarded && r.ProtoMajor == 1 {
		if g.finished {
			// The last response lost its "Connection: close", as one that a rule replaces may.
			front.Abort()
		}
		if g.isAmbiguous(r) {
			g.finished = true
			w.Header()["Connection"] = closeConnection
		}
		g.mayBeSending.Store(r.ContentLength != 0 || g.finished)
		httpheader.RemoveImpliedCacheControl(r.Header)
	}
	if r.Method == http.MethodOptions && r.RequestURI == "*" {
		answerGeneralOptions(w, r)
		return
	}
	s.ServeHTTP(w, r)
}

// answerGeneralOptions answers a question about the server as a whole, which has no route.
func answerGeneralOptions(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 && r.ProtoMajor == 1 {
		w.Header()["Connection"] = closeConnection
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(lingerTimeout))
	}
	w.Header().Set("Content-Length", "0")
}

// Write bounds the writes that net/http makes by itself, such as the last of a response.
func (h *headTimer) Write(p []byte) (int, error) {
	if !h.guard.hasWriteDeadline.Load() {
		_ = h.Conn.SetWriteDeadline(time.Now().Add(h.conn.server.fixed.sendTimeout))
	}
	return h.Conn.Write(p)
}

func (h *headTimer) SetWriteDeadline(deadline time.Time) error {
	h.guard.hasWriteDeadline.Store(!deadline.IsZero())
	return h.Conn.SetWriteDeadline(deadline)
}

// Close lets a client that is still sending its body read the response first.
func (h *headTimer) Close() error {
	if h.guard.mayBeSending.Swap(false) {
		h.conn.Linger(h.Conn)
	}
	return h.Conn.Close()
}
