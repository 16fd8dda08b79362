package fastlane

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// disconnectWatchDelay is how long a request runs before anything watches for its client to leave.
const disconnectWatchDelay = 50 * time.Millisecond

// connContext finds out that someone is waiting, so that a request for which nobody waits costs no timer.
type connContext struct {
	context.Context
	conn *Conn
}

func (ctx *connContext) Done() <-chan struct{} {
	ctx.conn.wantWatch()
	return ctx.Context.Done()
}

func (ctx *connContext) Value(key any) any {
	if key == http.LocalAddrContextKey {
		return ctx.conn.LocalAddr()
	}
	return ctx.Context.Value(key)
}

// watch cancels a slow request when its client leaves.
type watch struct {
	// began is the instant of the request that is being served. It is 0 between requests, and wanted once someone waits.
	began atomic.Int64

	mu    sync.Mutex
	timer *time.Timer
	// id is that of the socket among the hangups, or 0.
	id int32
}

const watchWanted = -1

func (w *watch) begin() { w.began.Store(int64(monotime.Now())) }

func (c *Conn) wantWatch() {
	w := &c.watch
	began := w.began.Load()
	if began <= 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.began.CompareAndSwap(began, watchWanted) {
		return
	}
	if delay := disconnectWatchDelay - monotime.Now().Sub(monotime.Time(began)); w.timer == nil {
		w.timer = time.AfterFunc(delay, c.startWatch)
	} else {
		w.timer.Reset(delay)
	}
}

func (c *Conn) startWatch() {
	w := &c.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.began.Load() == watchWanted && w.id == 0 {
		w.id = c.server.hangups.add(c.raw, c.cancel)
	}
}

func (c *Conn) endWatch() {
	w := &c.watch
	if w.began.Swap(0) != watchWanted {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
	if w.id != 0 {
		c.server.hangups.remove(c.raw, w.id)
		w.id = 0
	}
}
