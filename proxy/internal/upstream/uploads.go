package upstream

import "sync"

// uploadTransport gives each HTTP/2 upload a connection to itself while it lasts. The streams of a connection share
// one flow-control window, so an upload that the server does not read would stop every other body on it.
type uploadTransport struct {
	endpoint *endpoint

	// mu guards idle.
	mu sync.Mutex
	// idle holds transports with at most one connection each, the last used at the end.
	idle []*stdTransport
}

func (t *uploadTransport) roundTrip(x *Exchange) (reply, error) {
	own := t.take()
	call, err := own.send(x)
	if err != nil {
		own.inner.CloseIdleConnections()
		return nil, err
	}
	call.afterClose = func() { t.put(own) }
	return call, nil
}

func (t *uploadTransport) take() *stdTransport {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := len(t.idle) - 1
	if last < 0 {
		return newStdTransport(t.endpoint, true)
	}
	own := t.idle[last]
	t.idle[last] = nil
	t.idle = t.idle[:last]
	return own
}

func (t *uploadTransport) put(own *stdTransport) {
	t.mu.Lock()
	room := len(t.idle) < t.endpoint.maxIdle
	if room {
		t.idle = append(t.idle, own)
	}
	t.mu.Unlock()
	if !room {
		own.inner.CloseIdleConnections()
	}
}

func (t *uploadTransport) closeIdle() {
	t.mu.Lock()
	idle := t.idle
	t.idle = nil
	t.mu.Unlock()
	for _, own := range idle {
		own.inner.CloseIdleConnections()
	}
}
