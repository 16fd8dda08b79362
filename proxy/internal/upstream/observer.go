package upstream

import "time"

// Observer follows the attempts of one request. It is only called while Do runs, and on its goroutine.
type Observer interface {
	// Queued reports a wait for a free server that has just ended.
	Queued(wait time.Duration)
	// Trying comes before each attempt. It may add, replace and remove the request's headers.
	Trying(server string, earlier int)
	// GaveUp follows each attempt but the one whose response Do returns. Without a failure, status is the server's.
	GaveUp(status int, failure *Failure)
}

// assign finds the server for the next attempt.
func (x *Exchange) assign(hints *pickHints) (failure *Failure) {
	before := x.Trace.Queue
	x.attempt.assignment, failure = x.pool.acquire(x, hints)
	if observer := x.Request.Observer; observer != nil && x.Trace.Queue > before {
		observer.Queued(x.Trace.Queue - before)
	}
	return failure
}

// giveUp ends an attempt whose response, if it has one, is not passed on.
func (x *Exchange) giveUp(failure *Failure) {
	if observer := x.Request.Observer; observer != nil {
		observer.GaveUp(x.Response.Status, failure)
	}
	x.endAttempt()
}
