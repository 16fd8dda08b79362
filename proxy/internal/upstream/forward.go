package upstream

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
)

// Do sends x.Request. If a server answers, it sets x.Response and adds the
// response's end-to-end fields to header.
func (p *Pool) Do(x *Exchange, header http.Header) *Failure {
	x.pool = p
	x.Trace = Trace{}
	s := p.settings.Load()
	if err := x.body.open(&x.Request, int64(*s.RetryBufferSize)); err != nil {
		return x.classifyError(err)
	}
	hints := s.hintsFor(&x.Request)
	x.resumeHandshake(&hints)
	if failure := p.attemptUntilDone(x, &hints, (*Exchange).try); failure != nil {
		return failure
	}
	x.body.commit()
	x.reply.addHeader(header)
	x.learnCookie(header)
	x.setStickyCookie(&hints, header)
	return nil
}

// attemptUntilDone calls try for one server after another, for as long as another attempt is wanted and
// allowed. If it returns nil, the last attempt still holds its assignment.
func (p *Pool) attemptUntilDone(x *Exchange, hints *pickHints, try func(*Exchange) *Failure) *Failure {
	var waits reconnects
	for {
		failure := x.assign(hints)
		if failure != nil {
			return failure
		}
		x.attempt.moved.Wait(x.Request.Context)
		s := x.attempt.settings
		failure = try(x)
		again := x.recordAttempt(failure) && x.mayRetry()
		hasOther := again && p.markTried(x.attempt.assignment, hints)
		again = again && (hasOther || waits.allow(s, failure)) && x.body.rewind()
		if failure == nil && !again {
			return nil
		}
		x.giveUp(failure)
		if !again {
			return failure
		}
		x.Request.Session.SetServer(nil)
		if !hasOther {
			if failure := x.awaitReconnect(s, hints); failure != nil {
				return failure
			}
		}
	}
}

// try makes one attempt. If the server closed an idle connection just as it was reused, try
// sends the request once more on a new connection, provided that is safe.
func (x *Exchange) try() *Failure {
	x.Trace.Server = x.attempt.destination.endpoint.address
	if observer := x.Request.Observer; observer != nil {
		observer.Trying(x.Trace.Server, x.Trace.Attempts)
	}
	x.Trace.Attempts++
	if err := x.enterServer(); err != nil {
		return x.classifyError(err)
	}
	transport, err := x.chooseTransport()
	if err != nil {
		return x.classifyError(err)
	}
	for {
		reply, err := transport.roundTrip(x)
		if err == nil {
			x.reply = reply
			return nil
		}
		failure := x.classifyError(err)
		if failure.Reason != ServerFailed || !x.attempt.stale || x.attempt.fresh || !x.mayRetry() || !x.body.rewind() {
			if failure.byServer() {
				x.attempt.destination.endpoint.http2Support.forget()
			}
			return failure
		}
		// attempt.sent is not cleared, because the first connection may have delivered the request.
		x.attempt.fresh = true
		x.attempt.stale = false
	}
}

// recordAttempt counts the attempt's result towards the server's ejection, and reports whether another server
// might do better. Failures caused by the client or by a stale connection are not counted.
func (x *Exchange) recordAttempt(failure *Failure) (retry bool) {
	defer x.pool.endTrial(x.attempt.assignment)
	s := x.attempt.settings
	status := x.Response.Status
	switch {
	case failure != nil && !failure.byServer():
		return false
	case failure != nil && failure.Reason == ServerFailed && x.attempt.stale:
		return true
	case failure != nil && x.clientMayHaveCaused(failure):
		return true
	case failure != nil:
		x.pool.report(x.attempt.assignment, fmt.Errorf("%s: %w", failure.Reason, failure.Cause))
		return true
	}
	var fault error
	retry = slices.Contains(s.RetryStatusCodes, status)
	if retry || slices.Contains(s.FailStatusCodes, status) {
		fault = x.withRetryAfter(fmt.Errorf("the server answered with status %d", status))
	}
	x.pool.report(x.attempt.assignment, fault)
	return retry
}

// mayRetry reports whether the request may be sent again: either no server has seen it, or repeating it is safe.
func (x *Exchange) mayRetry() bool { return !x.attempt.sent || x.safeToResend() }

// safeToResend reports whether the request may go out again after a server has seen it.
func (x *Exchange) safeToResend() bool {
	return (x.Request.RetryNonIdempotent || idempotent(x.Request.Method)) && x.Request.ContentLength <= x.body.maxReplaySize &&
		(x.Request.ContentLength == 0 || x.body.maxReplaySize > 0)
}

func idempotent(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

// maxInformational bounds the 1xx responses that may come before the final one.
const maxInformational = 32

var (
	errTooManyInformational = errors.New("too many 1xx responses")
	errUnwantedUpgrade      = errors.New("the server switched to a protocol that was not asked for")
	errBadStatus            = errors.New("the response's status is below 100")
	errUnsafeRequest        = &Failure{Reason: BadRequest}
	errResponseTimeout      = &Failure{ResponseTimeout, errors.New("timed out waiting for the server to respond")}
)
