package upstream

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// Do sends x.Request. If a server answers, it sets x.Response and adds the
// response's end-to-end fields to header.
func (p *Pool) Do(x *Exchange, header http.Header) *Failure {
	x.pool = p
	x.Trace = Trace{}
	s := p.settings.Load()
	if err := x.body.open(&x.Request, int64(*s.RetryBufferSize)); err != nil {
		return x.blame(err)
	}
	w := s.wish(&x.Request)
	for {
		var failure *Failure
		x.attempt.lease, failure = p.acquire(x.Request.Context, &w, &x.Trace)
		if failure != nil {
			return failure
		}
		failure = x.try()
		if !x.judge(failure) || !x.mayRepeat() || !p.another(x.attempt.lease, &w) || !x.body.rewind() {
			if failure != nil {
				x.endAttempt()
				return failure
			}
			x.body.commit()
			x.reply.addHeader(header)
			x.stick(&w, header)
			return nil
		}
		x.endAttempt()
	}
}

// try makes one attempt. A server may close an idle connection just as it is
// reused, which is not held against it, and earns it a new connection.
func (x *Exchange) try() *Failure {
	x.Trace.Server = x.attempt.destination.endpoint.address
	x.Trace.Attempts++
	leg := x.chooseLeg()
	for {
		reply, err := leg.roundTrip(x)
		if err == nil {
			x.reply = reply
			return nil
		}
		failure := x.blame(err)
		if failure.Reason != ServerFailed || !x.attempt.stale || x.attempt.fresh || !x.mayRepeat() || !x.body.rewind() {
			return failure
		}
		// sent stays: what one connection may have delivered, the next cannot take back.
		x.attempt.fresh = true
		x.attempt.stale = false
	}
}

// judge reports the attempt to the pool, and says whether another server might do better.
func (x *Exchange) judge(failure *Failure) (retry bool) {
	s := x.attempt.settings
	status := x.Response.Status
	switch {
	case failure != nil && !failure.byServer():
		return false
	case failure != nil && failure.Reason == ServerFailed && x.attempt.stale:
		return true
	case failure != nil:
		x.pool.report(x.attempt.lease, fmt.Errorf("%s: %w", failure.Reason, failure.Cause))
		return true
	}
	var fault error
	retry = slices.Contains(s.RetryStatusCodes, status)
	if retry || slices.Contains(s.FailStatusCodes, status) {
		fault = fmt.Errorf("it answered with status %d", status)
	}
	x.pool.report(x.attempt.lease, fault)
	return retry
}

// mayRepeat is the rule on what may be sent again.
func (x *Exchange) mayRepeat() bool { return !x.attempt.sent || x.repeatable() }

// repeatable reports whether the request may go out again after a server has seen it.
func (x *Exchange) repeatable() bool {
	return (x.Request.RetryNonIdempotent || idempotent(x.Request.Method)) && x.Request.ContentLength <= x.body.limit &&
		(x.Request.ContentLength == 0 || x.body.limit > 0)
}

func idempotent(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

func (x *Exchange) chooseLeg() leg {
	d := x.attempt.destination
	header := x.Request.Header
	switch {
	case header["Upgrade"] != nil:
		return d.endpoint.http1()
	case d.protocol == policy.ProtocolHTTP2, d.protocol == policy.ProtocolAuto && httpheader.IsGRPC(header):
		return d.endpoint.http2()
	case d.endpoint.lean != nil && x.body.stream == nil && x.Request.Method != http.MethodConnect:
		return d.endpoint.lean
	}
	return d.endpoint.http1()
}

// maxInformational bounds the 1xx responses that may come before the final one.
const maxInformational = 32

var (
	errTooManyInformational = errors.New("too many 1xx responses")
	errUnwantedUpgrade      = errors.New("the server switched to a protocol that was not asked for")
	errBadStatus            = errors.New("the status is below 100")
	errUnsafeRequest        = &Failure{Reason: BadRequest}
	errResponseTimeout      = &Failure{ResponseTimeout, errors.New("the server was silent for too long")}
)
