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

// clientText truncates and quotes text from outside, so that it cannot flood the log or forge a line.
func clientText(text string) hclog.Quote {
	const maxLength = 2048
	return hclog.Quote(text[:min(len(text), maxLength)])
}

// logFailure logs a failure of the route's backend or provider. The lines for each route are
// throttled.
func (d *decision) logFailure(message string, fields ...any) {
	if skipped, ok := d.proxy.failureLog.Allow(d.route.Name, time.Now()); ok {
		d.proxy.logger.With("route", d.route.Name, "skipped", skipped).Warn(message, fields...)
	}
}

func (d *decision) dumpsErrors() bool {
	switch {
	case d.route != nil && d.route.DumpRequestOnErrors != nil:
		return *d.route.DumpRequestOnErrors
	case d.User != nil && d.User.DumpRequestOnErrors != nil:
		return *d.User.DumpRequestOnErrors
	}
	return d.tables.config.DumpRequestOnErrors
}

// dumpRequest logs the head of a request that failed, without its credentials.
func (d *decision) dumpRequest() {
	skipped, ok := d.proxy.dumpLog.Allow(d.Caller.Entity(), time.Now())
	if !ok {
		return
	}
	r := d.Request
	var headers []string
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		value := strings.Join(r.Header[name], ", ")
		if d.isSecretHeader(name) {
			value = redact.Mask(value)
		} else if start, query, found := strings.Cut(value, "?"); found {
			// Referer and its like repeat a URL.
			value = start + "?" + d.maskQuery(query)
		}
		headers = append(headers, name+": "+value)
	}
	var route string
	if d.route != nil {
		route = d.route.Name
	}
	d.proxy.logger.Warn("a request failed", "status", d.Status, "ending", d.Ending, "route", route,
		"caller", clientText(d.Caller.Entity()), "address", d.Address, "method", clientText(r.Method), "host", clientText(r.Host),
		"path", clientText(r.URL.EscapedPath()), "query", clientText(d.maskQuery(r.URL.RawQuery)),
		"headers", clientText(strings.Join(headers, "; ")), "skipped", skipped)
}

func (d *decision) isSecretHeader(name string) bool {
	return policy.NamesCredential(name) || slices.Contains(d.tables.secretHeaders, name)
}

func (d *decision) maskQuery(query string) string {
	return redact.Query(query, d.IsSecretArgument, redact.Mask)
}
