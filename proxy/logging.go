package proxy

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/policy"
)

// clientText makes text from outside fit for a log: short, and unable to start a line.
func clientText(text string) hclog.Quote {
	const maxLength = 2048
	return hclog.Quote(text[:min(len(text), maxLength)])
}

// logFailure warns of a fault behind the request's route.
func (x *exchange) logFailure(message string, fields ...any) {
	if skipped, ok := x.proxy.failureLog.Allow(x.route.Name, time.Now()); ok {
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
	skipped, ok := x.proxy.dumpLog.Allow(x.Caller.Entity(), time.Now())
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
