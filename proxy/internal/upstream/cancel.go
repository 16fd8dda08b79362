package upstream

import "context"

// Cancellable returns a function that makes Read fail, as if the client had left. Call
// Cancellable at most once, after Do has succeeded. The function may be called from any
// goroutine, and does nothing once the response has been read or the Exchange closed.
func (x *Exchange) Cancellable() (cancel func()) {
	x.release = x.reply.cancellable()
	return x.release
}

func (c *stdCall) cancellable() func() {
	cancel := c.cancel
	return func() { cancel(nil) }
}

// cancellable goes through the socket's context and not its connection, which
// may be serving another request by the time the function is called.
func (call *fastCall) cancellable() func() {
	if call.conn == nil {
		return func() {}
	}
	s := &call.conn.socket
	ctx, cancel := context.WithCancel(s.ctx)
	s.ctx = ctx
	if s.unwatch != nil && s.unwatch() {
		s.unwatch = nil
		s.watch()
	}
	return cancel
}
