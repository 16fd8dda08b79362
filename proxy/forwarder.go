package proxy

import (
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/front"
	"github.com/authd-proxy/authd/proxy/internal/session"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// forwarder carries out a decision over HTTP: it writes the refusal, or passes the request to
// the backend and the response to the client. All that touches the client's connection is here.
type forwarder struct {
	*decision
	client front.Client

	body    requestBody
	backend upstream.Exchange
	// held is nil unless the body was read whole before the request was decided.
	held *heldBody
	// usage is nil except while the response to a call to an LLM API is being relayed.
	usage *usageWatcher
	// session is nil unless the request is forwarded.
	session *session.Session
	// relaying and upgraded tell the session that the backend's response, or a tunnel, has begun.
	relaying, upgraded atomic.Bool
	// compressor is nil unless the response is being compressed. It counts in Proxy.compressing.
	compressor *compressor
	// watch is nil unless the request may last long and has a caller.
	watch *credentialWatch
	cost  costWatch
	// try is the span of the try at the backend that is under way. It is nil without a trace.
	try spans.Span
	// aborted says that the response cannot be completed, so the client must see it break off.
	aborted bool
	// sampled says that the backend's latency is reported to an adaptive quota.
	sampled bool
}

// answer gives the client the response that the decision calls for.
func (f *forwarder) answer() {
	refused := f.refused
	if refused == nil {
		refused = f.forward()
	}
	if refused == nil {
		return
	}
	// A tarpit may last long.
	f.dropBody()
	if f.isTarpitted() {
		f.client.CloseAfterResponse()
		f.waitInTarpit()
	}
	f.refuse(refused)
}

// forward sends the request to its route's backend, and the answer to the client.
func (f *forwarder) forward() *refusal {
	r := f.Request
	f.sampled = f.isSampled()
	out := &f.backend.Request
	*out = upstream.Request{
		Context:            r.Context(),
		Method:             f.backendMethod(),
		Header:             f.outgoing,
		Trailer:            r.Trailer,
		Client:             (*upstreamClient)(f),
		ClientAddr:         f.Address,
		Peer:               r.RemoteAddr,
		Secure:             r.TLS != nil,
		RetryNonIdempotent: policy.Enabled(f.route.RetryNonIdempotent),
	}
	out.Path, out.Query = f.outgoingTarget()
	f.fillOutgoingHeader()
	out.Host = f.outgoingHost()
	if f.held != nil {
		if refused := f.useHeldBody(out); refused != nil {
			return refused
		}
	} else if r.ContentLength != 0 {
		out.ContentLength = r.ContentLength
		out.Body = f.openBody()
	}
	f.watchBackendRequest(out)
	f.traceBackendRequest(out)
	f.session = f.proxy.sessions.Begin((*httpSession)(f))
	out.Session = f.session
	header := f.client.Header()
	failure := f.route.pool.Do(&f.backend, header)
	if f.sampled {
		f.sampleBackend(failure)
	}
	f.refundFailedCall(failure)
	if failure != nil {
		return f.backendFailed(failure)
	}
	reported := f.costIn(header)
	refused := f.runResponseRules(f.backend.Response.Status, header)
	f.noteCostInHead(header, reported)
	if refused != nil {
		clear(header)
		f.readReplacedForCost()
		return refused
	}
	if f.backend.Response.Tunnel != nil {
		return f.tunnel()
	}
	f.respond()
	return nil
}

// backendFailed returns the refusal for a failure on the way to or from the backend.
func (f *forwarder) backendFailed(failure *upstream.Failure) *refusal {
	if interruption := f.interruption.Load(); interruption != nil {
		return interruption
	}
	if f.body.timedOut.Load() {
		// net/http cancels the request when a read times out, which looks like a client that left.
		failure = &upstream.Failure{Reason: upstream.ClientTimeout}
	} else if failure.Reason == upstream.BadBody && f.outlastsClient() {
		failure = &upstream.Failure{Reason: upstream.ClientGone}
	}
	return f.backendRefusal(failure, f.backend.Trace.Server)
}

// close frees what forwarding holds, completes the record, and ends the decision.
func (f *forwarder) close() {
	defer f.end()
	f.endLastTry()
	f.backend.Close()
	f.session.Finish()
	f.held.release()
	f.settleCall()
	f.watch.stop()
	f.cost.late.stop()
	f.stopCompressing()
	f.abandonBody()
	f.recordTrace(&f.backend.Trace)
	f.ResponseHeader = f.client.Header()
	f.BytesIn += f.body.size.Load()
}
