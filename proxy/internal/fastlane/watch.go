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

// connContext starts watching for a client's disconnect only when Done is first called for a
// request. A request that never blocks on its context needs no timer.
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
	// began is the monotime.Time at which the current request began. It is 0 between
	// requests, and watchWanted once Done has been called.
	began atomic.Int64

	// mu guards timer and id.
	mu    sync.Mutex
	timer *time.Timer
	// id is what hangups.add returned, or 0 if the socket is not being watched.
	id int32
}

const watchWanted = -1

func (w *watch) begin() { w.began.Store(int64(monotime.Now())) }

// wantWatch schedules startWatch for when the request is disconnectWatchDelay
// old. Only the first call for a request has any effect.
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
