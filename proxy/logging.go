package proxy

import (
	"hash/crc32"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/policy"
)

// throttle bounds how often each subject is logged, so that a noisy one neither
// floods the log nor hides the others. A few subjects may share an allowance.
type throttle [64]struct {
	sync.Mutex
	since           time.Time
	logged, skipped int
}

const (
	throttleWindow = 10 * time.Second
	linesPerWindow = 10
)

// allow reports whether to log a line, and how many were skipped before it.
func (t *throttle) allow(subject string, now time.Time) (skipped int, ok bool) {
	s := &t[crc32.ChecksumIEEE([]byte(subject))%uint32(len(t))]
	s.Lock()
	defer s.Unlock()
	if now.Sub(s.since) >= throttleWindow {
		s.since = now
		s.logged = 0
	}
	if s.logged == linesPerWindow {
		s.skipped++
		return 0, false
	}
	skipped = s.skipped
	s.skipped = 0
	s.logged = s.logged + 1
	return skipped, true
}

// clientText makes text from outside fit for a log: short, and unable to start a line.
func clientText(text string) hclog.Quote {
	const longest = 2048
	return hclog.Quote(text[:min(len(text), longest)])
}

// logFailure warns of a fault behind the request's route.
func (x *exchange) logFailure(message string, fields ...any) {
	if skipped, ok := x.proxy.failureLog.allow(x.route.Name, time.Now()); ok {
		x.proxy.logger.With("route", x.route.Name, "skipped", skipped).Warn(message, fields...)
	}
}

func (x *exchange) dumpsErrors() bool {
	switch {
	case x.route != nil && x.route.DumpRequestOnErrors != nil:
		return *x.route.DumpRequestOnErrors
	case x.User != nil && x.User.DumpRequestOnErrors != nil:
		return *x.User.DumpRequestOnErrors
	}
	return x.tables.config.DumpRequestOnErrors
}

// dumpRequest logs the head of a request that failed, without its credentials.
func (x *exchange) dumpRequest() {
	skipped, ok := x.proxy.dumpLog.allow(x.Caller.Entity(), time.Now())
	if !ok {
		return
	}
	r := x.Request
	var headers []string
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		value := strings.Join(r.Header[name], ", ")
		if x.isSecretHeader(name) {
			value = redact.Mask(value)
		} else if start, query, found := strings.Cut(value, "?"); found {
			// Referer and its like repeat a URL.
			value = start + "?" + x.maskQuery(query)
		}
		headers = append(headers, name+": "+value)
	}
	var route string
	if x.route != nil {
		route = x.route.Name
	}
	x.proxy.logger.Warn("a request failed", "status", x.Status, "ending", x.Ending, "route", route,
		"caller", clientText(x.Caller.Entity()), "address", x.Address, "method", clientText(r.Method), "host", clientText(r.Host),
		"path", clientText(r.URL.EscapedPath()), "query", clientText(x.maskQuery(r.URL.RawQuery)),
		"headers", clientText(strings.Join(headers, "; ")), "skipped", skipped)
}

func (x *exchange) isSecretHeader(name string) bool {
	return policy.NamesSecret(name) || slices.Contains(x.tables.secretHeaders, name)
}

func (x *exchange) maskQuery(query string) string {
	return redact.Query(query, x.IsSecretArgument, redact.Mask)
}
