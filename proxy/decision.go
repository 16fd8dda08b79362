package proxy

import (
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

// decision is what authd decides about one request: its caller, its route, its charges and its
// refusal, if any. It has no connection and no ResponseWriter, and reads the request's body only through bodyHolder.
//
// Call begin, store the result of run or runTCP in refused, act on it, and call end.
type decision struct {
	// Record holds the caller and the charges. Each step fills in its part, and the observers get the whole.
	traffic.Record
	// route is nil if none matches. It is never nil for a request that is admitted.
	route *compiledRoute
	// refused is nil if the request is admitted.
	refused *refusal

	proxy *Proxy
	// tables is loaded once, so that every step sees the same policy. It is nil before the first Update.
	tables   *tables
	listener *settings.Listener
	// inFlightAtStart is the number of requests in flight when this one began, itself included.
	inFlightAtStart int64
	// assumed is the caller that Explain was asked about. It is nil for a real request.
	assumed *assumedCaller
	// decidesOnly says that the call came to a decision listener, from a peer that forwards the request itself.
	decidesOnly bool
	// trace is nil unless tracing is on, and for a TCP connection or a dry run.
	trace spans.Trace
	// grpcStatus is that of the response, for trace.
	grpcStatus string

	// peer is the other end of the connection, which is the client unless it is a trusted proxy.
	peer netip.Addr
	// peerTrusted says that peer is one of the listener's trusted_proxies.
	peerTrusted bool
	// path is the cleaned path. Record.Path is always its decoded form.
	path route.Path
	// otherReadings are the paths that a backend might take path for. Most requests have none.
	otherReadings []route.Reading
	// uncleanedReadings are those of otherReadings that only decidesOnly adds.
	uncleanedReadings []route.Reading
	// tenantChosen says that moveToTenantRoute has changed the route.
	tenantChosen bool
	credentials  credentials
	guesses      guesses
	authFailures authFailures
	// bodyHolder is nil if the request has no body that authd could read, as in a dry run or on a decision listener.
	bodyHolder bodyHolder
	// call is nil unless the route has an LLM API, and readCall has understood the request.
	call *llmCall
	// rules is nil until an expression runs.
	rules *ruleState

	// quotaRequest is the request as quotas last saw it. After admit, its Cost is what the request has paid.
	quotaRequest quota.Request
	// charged says that the limiter admitted Charges. Only then may spend add to them.
	charged bool
	// expectsCost says that the backend's reported cost would replace some of Charges.
	expectsCost bool
	// holdsSlots says that Charges include slots that have not been released yet.
	holdsSlots atomic.Bool
	// interruption is why authd is breaking off the admitted request, or nil. Any of the request's goroutines may set it.
	interruption atomic.Pointer[refusal]
	// refusalBuf holds the refusal that newRefusal last returned.
	refusalBuf refusal

	buffers
}

// buffers are what a decision keeps for its next use, so that a request allocates none of them.
type buffers struct {
	chargeBuf      []quota.Charge
	authFailureBuf []quota.Charge
	ruleBuf        *ruleState
	shadowBuf      []string
	shadowQuotaBuf []*quota.Definition
	// estimates holds the reservations of the Charges that may be settled for another cost. It is empty between uses.
	estimates []quota.Reservation
	// outgoing is the header for the backend or an external service. It is empty between uses.
	outgoing http.Header
	// values backs the values that authd adds to outgoing.
	values []string
	// scratch may be overwritten by any call, so copy what must last.
	scratch []byte
}

// begin counts the request as in flight. The caller must see to it that end is called, even after a panic.
func (d *decision) begin(p *Proxy, listener *settings.Listener, r *http.Request) {
	d.proxy = p
	d.listener = listener
	d.Request = r
	d.Start = d.now()
	d.inFlightAtStart = p.inFlight.Add(1)
	d.tables = p.tables.Load()
}

// end releases the request's slots, reports it to the observers, and stops counting it as in flight.
func (d *decision) end() {
	defer d.proxy.inFlight.Add(-1)
	d.endAttempt(0)
	d.releaseSlots()
	d.record()
	d.endTrace()
}

// reset clears the decision for another request. It reports false, and clears nothing,
// if an unusual request has made the buffers too large to keep.
func (d *decision) reset() bool {
	const maxHeaders, maxScratch = 64, 4 << 10
	if len(d.outgoing) > maxHeaders || cap(d.scratch) > maxScratch {
		return false
	}
	d.rules.reset()
	clear(d.outgoing)
	clear(d.values)
	d.values = d.values[:0]
	d.estimates = d.estimates[:0]
	*d = decision{buffers: d.buffers}
	return true
}

// isDryRun reports whether the decision is Explain's. A step must then check no credential,
// call no provider, charge nothing and log nothing.
func (d *decision) isDryRun() bool { return d.assumed != nil }

// now returns the zero time if there is no observer, to save reading the clock.
func (d *decision) now() time.Time {
	if len(d.proxy.config.Observers) == 0 {
		return time.Time{}
	}
	return time.Now()
}

// elapsed returns the time since the request began, or 0 if there is no observer. It reads only the
// monotonic clock, so it costs less than now.
func (d *decision) elapsed() time.Duration {
	if d.Start.IsZero() {
		return 0
	}
	return time.Since(d.Start)
}
