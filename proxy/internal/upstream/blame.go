package upstream

import (
	"errors"
	"net/http"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/http2"
)

const (
	// maxOrdinaryHead is the size of head that every server is expected to take.
	maxOrdinaryHead = 4 << 10
	// fieldOverhead is what HTTP/2 adds to the size of each field.
	fieldOverhead = 32
)

// clientMayHaveCaused reports whether a healthy server could have broken off the attempt because of
// something that the client chose. Such a failure does not count towards ejection, or any client could
// eject every server. A server that is really broken also fails ordinary requests, and those count.
func (x *Exchange) clientMayHaveCaused(failure *Failure) bool {
	if failure.Reason != ServerFailed {
		return false
	}
	// A server that resets one HTTP/2 stream is running, and serves its others.
	var reset http2.StreamError
	return errors.As(failure.Cause, &reset) || x.attempt.guessedHTTP2 || !x.Request.hasOrdinaryHead() ||
		(x.body.stream != nil && x.body.stream.isDemanding())
}

// hasOrdinaryHead reports whether the head is one that no working server would hang up on.
func (r *Request) hasOrdinaryHead() bool {
	switch r.Method {
	case http.MethodPost, http.MethodPut, http.MethodPatch:
	case http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodOptions:
		if r.ContentLength != 0 {
			return false
		}
	default:
		return false
	}
	if r.Header["Upgrade"] != nil || r.Header["Expect"] != nil || r.Trailer != nil || !isASCII(r.Path) || !isASCII(r.Query) {
		return false
	}
	size := len(r.Path) + len(r.Query) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			if !isASCII(value) {
				return false
			}
			size += len(name) + len(value) + fieldOverhead
		}
	}
	return size <= maxOrdinaryHead
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(c rune) bool { return c >= utf8.RuneSelf })
}

// isDemanding reports whether the body is unfinished, large or slow. A server may hang up on any of these.
func (s *stream) isDemanding() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return (s.err == nil && s.read != s.length) || s.read > maxSmallBody || s.waited > maxOrdinaryWait
}
