package proxy

import (
	"net/http"
	"runtime/debug"
	"sync"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/front"
	"github.com/authd-proxy/authd/proxy/internal/listen"
)

// exchange is the memory for one HTTP request. It goes back to a pool when the request ends.
type exchange struct {
	decision  decision
	forwarder forwarder
}

var exchanges = sync.Pool{New: func() any {
	return &exchange{decision: decision{buffers: buffers{outgoing: http.Header{}}}}
}}

// serve decides and answers one HTTP request. Package front says what w and r must provide.
func (p *Proxy) serve(w http.ResponseWriter, r *http.Request, listener *settings.Listener) {
	x := p.beginExchange(w, r, listener)
	defer x.finish()

	x.decision.bodyHolder = &x.forwarder
	x.decision.refused = x.decision.run()
	x.forwarder.answer()
}

// beginExchange begins the decision of a request. The caller must defer finish.
func (p *Proxy) beginExchange(w http.ResponseWriter, r *http.Request, listener *settings.Listener) *exchange {
	x := exchanges.Get().(*exchange)
	d := &x.decision
	x.forwarder.decision = d
	x.forwarder.client = front.NewClient(w, r, listener.SendTimeout.Or(listen.DefaultSendTimeout))
	d.begin(p, listener, r)
	d.beginTrace()
	return x
}

// finish frees all that the request holds, however it ended. It must be deferred.
func (x *exchange) finish() {
	if cause := recover(); cause != nil {
		x.decision.proxy.logger.Error("a request caused a panic", "panic", cause, "stack", string(debug.Stack()))
		x.decision.Ending = traffic.Panicked
		x.forwarder.aborted = true
	}
	x.forwarder.close()
	aborted := x.forwarder.aborted
	if x.decision.reset() {
		x.forwarder = forwarder{}
		exchanges.Put(x)
	}
	if aborted {
		front.Abort()
	}
}
