package upstream

import (
	"sync"
	"time"
)

// watchdog calls expire if a server has neither answered nor read any of the request's body for timeout.
type watchdog struct {
	expire func()

	// mu guards timeout and timer.
	mu      sync.Mutex
	timeout time.Duration
	timer   *time.Timer
}

// set starts the watch, or ends it if timeout is 0.
func (w *watchdog) set(timeout time.Duration) {
	w.mu.Lock()
	w.timeout = timeout
	w.mu.Unlock()
	w.pause()
	w.resume()
}

func (w *watchdog) pause() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
	}
}

func (w *watchdog) resume() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timeout > 0 && w.timer == nil {
		w.timer = time.AfterFunc(w.timeout, w.expire)
	} else if w.timeout > 0 {
		w.timer.Reset(w.timeout)
	}
}
