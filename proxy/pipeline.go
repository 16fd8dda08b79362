package proxy

import (
	"net/http"
	"net/netip"
	"runtime/debug"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// run takes a request through the pipeline. A refusal is for serve to write.
func (x *exchange) run() *refusal {
	x.findAddress()
	x.assignID()
	if refused := x.cleanPath(); refused != nil {
		return refused
	}
	denied := x.checkAccess()
	// A denied request is still charged to the quotas that are keyed by address.
	if refused := x.admit(denied); refused != nil {
		return refused
	}
	return x.forward()
}

// checkAccess decides whether the caller may make the request, and finds its route on the way.
func (x *exchange) checkAccess() *refusal {
	if denied := x.filterAddress(x.tables.config.IPFilter); denied != nil {
		return denied
	}
	if denied := x.runPreAuthRules(); denied != nil {
		return denied
	}
	denied := x.identifyAndAuthorise()
	// The next two steps also run after a denial, and may replace it.
	if refused := x.countAuthFailure(); refused != nil {
		return refused
	}
	if denied := x.runPostAuthRules(denied); denied != nil {
		return denied
	}
	return x.checkBodySize()
}

// identifyAndAuthorise identifies the caller before it finds the route, because a user may have routes of their own.
func (x *exchange) identifyAndAuthorise() *refusal {
	if denied := x.identify(); denied != nil {
		return denied
	}
	x.findRoute()
	if denied := x.checkRouteCondition(); denied != nil {
		return denied
	}
	return x.authorise()
}

// exchange is one request on its way through the pipeline. Each step fills in
// its part of the Record. It goes back to a pool when the request ends.
type exchange struct {
	traffic.Record
	proxy    *Proxy
	tables   *tables
	listener *settings.Listener
	w        http.ResponseWriter

	// peer is the other end of the connection, which is the client unless it is a trusted proxy.
	peer         netip.Addr
	peerTrusted  bool
	path         route.Path
	credentials  credentials
	authFailures authFailures
	// route is nil if none matches.
	route *compiledRoute

	// rules is nil until an expression runs.
	rules *ruleState

	quotaRequest quota.Request
	// charged says that admission took the charges, and holdsSlots that some must be released.
	charged, holdsSlots bool

	body       requestBody
	backend    upstream.Exchange
	compressor *compressor
	// aborted says that the response was begun and cannot be ended.
	aborted bool
	// refusalBuf is room for one that is not a constant.
	refusalBuf refusal

	buffers
}

// buffers are what an exchange keeps for its next use.
type buffers struct {
	chargeBuf, authFailureBuf []quota.Charge
	// outgoing is the header for the backend, and values backs the values that authd adds to it.
	outgoing http.Header
	values   []string
	scratch  []byte
	ruleBuf  *ruleState
}

var exchanges = sync.Pool{New: func() any { return &exchange{buffers: buffers{outgoing: http.Header{}}} }}

// serve answers one request from a listener.
func (p *Proxy) serve(w http.ResponseWriter, r *http.Request, listener *settings.Listener) {
	x := exchanges.Get().(*exchange)
	x.proxy = p
	x.listener = listener
	x.w = w
	x.Request = r
	x.Start = x.now()
	inFlight := p.inFlight.Add(1)
	defer x.finish()

	var refused *refusal
	x.tables = p.tables.Load()
	switch {
	case x.tables == nil || (p.config.Ready != nil && !p.config.Ready()):
		x.findAddress()
		x.assignID()
		refused = notReady
	case p.config.AuditFull != nil && p.config.AuditFull():
		x.findAddress()
		x.assignID()
		refused = auditFull
	case inFlight-p.tarpitted.Load() > int64(p.config.MaxConcurrentRequests):
		x.findAddress()
		x.assignID()
		refused = overloaded
	default:
		refused = x.run()
	}
	if refused != nil {
		x.tarpit()
		x.refuse(refused)
	}
}

// finish frees all that the request holds, however it ended. It must be deferred.
func (x *exchange) finish() {
	defer x.proxy.inFlight.Add(-1)
	if cause := recover(); cause != nil {
		x.proxy.logger.Error("a request caused a panic", "panic", cause, "stack", string(debug.Stack()))
		x.Ending = traffic.Panicked
		x.aborted = true
	}
	x.backend.Close()
	x.stopCompressing()
	x.releaseSlots()
	x.abandonBody()
	x.record()
	broken := x.aborted
	x.recycle()
	if broken {
		// This is the only way to make net/http break a response off, so that the client cannot take it for whole.
		panic(http.ErrAbortHandler)
	}
}

func (x *exchange) recycle() {
	const maxHeaders, maxScratch = 64, 4 << 10
	if len(x.outgoing) > maxHeaders || cap(x.scratch) > maxScratch {
		return
	}
	x.rules.reset()
	clear(x.outgoing)
	clear(x.values)
	x.values = x.values[:0]
	*x = exchange{buffers: x.buffers}
	exchanges.Put(x)
}

// now reads the clock only if someone will see the times.
func (x *exchange) now() time.Time {
	if len(x.proxy.config.Observers) == 0 {
		return time.Time{}
	}
	return time.Now()
}

// elapsed is the time since the request began, which takes one reading of a clock where now takes two.
func (x *exchange) elapsed() time.Duration {
	if x.Start.IsZero() {
		return 0
	}
	return time.Since(x.Start)
}
