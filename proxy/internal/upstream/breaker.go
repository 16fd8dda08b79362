package upstream

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

const (
	// minRetryAfter and maxRetryAfter bound the ejection that a server can ask for.
	minRetryAfter = time.Second
	maxRetryAfter = 5 * time.Minute
	// trialTimeout is how long a trial keeps other requests away. Without it, one client with a slow upload could
	// keep a backend that has recovered from everyone.
	trialTimeout = 30 * time.Second
)

// breaker is the circuit breaker of a backend with when_all_ejected = "refuse". It is open while every server that
// could take requests is ejected. It then lets through one request at a time, the trial, to a server whose ejection
// has run out. The pool's mutex guards it.
type breaker struct {
	// trial numbers the latest trial, from 1.
	trial uint64
	// trialUntil is when that trial stops keeping others away. It is 0 once the trial has ended.
	trialUntil monotime.Time
}

func (s *settings) hasBreaker() bool { return s.WhenAllEjected == policy.RefuseWhenEjected }

// breakerOpen reports whether the breaker is open, and if so when the first ejection runs out. p.mu must be held.
func (p *Pool) breakerOpen(s *settings) (until monotime.Time, open bool) {
	if !s.hasBreaker() {
		return 0, false
	}
	until = math.MaxInt64
	for _, sv := range p.servers {
		if !sv.inService() {
			continue
		}
		if sv.ejectedUntil == 0 {
			return 0, false
		}
		until = min(until, sv.ejectedUntil)
		open = true
	}
	return until, open
}

// tryAssign returns an assignment, which may have no server, unless the request should queue. p.mu must be held.
func (p *Pool) tryAssign(s *settings, hints *pickHints, at monotime.Time) (_ assignment, wait bool) {
	sv, wait := p.choose(s, hints, at)
	until, open := p.breakerOpen(s)
	switch {
	// While the breaker is open, only a sticky client of a draining server can get one that is not ejected.
	case !open || (sv != nil && sv.ejectedUntil == 0):
		sv.extendEjection(s, at)
		return sv.assign(s, hints), wait
	case sv == nil || at < p.breaker.trialUntil:
		return assignment{retryAfter: max(until.Sub(at), minRetryAfter)}, false
	}
	p.breaker.trial++
	p.breaker.trialUntil = at.Add(trialTimeout)
	assigned := sv.assign(s, hints)
	assigned.trial = p.breaker.trial
	return assigned, false
}

// endTrial lets the next trial begin, if assigned is one. Call it after report. A trial that had no result, as when
// its client left, leaves the ejection run out, so the next request is a trial at once.
func (p *Pool) endTrial(assigned assignment) {
	if assigned.trial == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.breaker.trial == assigned.trial {
		p.breaker.trialUntil = 0
	}
}

// retryLater is the cause of a failure that says how long to wait.
type retryLater struct {
	error
	wait time.Duration
}

var errAllEjected = errors.New("every server is ejected")

// RetryAfter returns how long the client should wait before it tries again, or 0 if that is not known.
func (f *Failure) RetryAfter() time.Duration { return waitIn(f.Cause) }

func waitIn(err error) time.Duration {
	later, _ := errors.AsType[retryLater](err)
	return later.wait
}

// ejectionEnd returns when the ejection that fault causes runs out.
func (sv *server) ejectionEnd(s *settings, fault error, at monotime.Time) monotime.Time {
	failTimeout := time.Duration(*s.FailTimeout)
	if !s.hasBreaker() {
		return at.Add(failTimeout)
	}
	if asked := waitIn(fault); asked > 0 {
		return at.Add(min(asked, max(maxRetryAfter, failTimeout)))
	}
	// A request that was already under way must not shorten the wait that the server has asked for.
	return max(sv.ejectedUntil, at.Add(failTimeout))
}

// withRetryAfter adds to fault the wait that the response asks for, if the backend has a breaker.
func (x *Exchange) withRetryAfter(fault error) error {
	if !x.attempt.settings.hasBreaker() {
		return fault
	}
	header := http.Header{}
	x.reply.addHeader(header)
	return retryLater{fault, parseRetryAfter(header.Get("Retry-After"), time.Now())}
}

// parseRetryAfter takes seconds or a date. It returns 0 for anything else, and otherwise at least minRetryAfter.
func parseRetryAfter(value string, now time.Time) time.Duration {
	// For a number that is too large, ParseUint returns the largest.
	seconds, err := strconv.ParseUint(value, 10, 32)
	if err == nil || (errors.Is(err, strconv.ErrRange) && strings.Trim(value, "0123456789") == "") {
		return max(time.Duration(seconds)*time.Second, minRetryAfter)
	}
	if date, err := http.ParseTime(value); err == nil {
		return max(date.Sub(now), minRetryAfter)
	}
	return 0
}
