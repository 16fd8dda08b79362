// Package metrics counts what a node does, and reports it in Prometheus's format.
// Requests only add to atomic counters; all the rest happens in a scrape.
package metrics

import (
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// These bound the number of distinct values of a label. Further names are counted under overflowName.
const (
	maxUsers      = 1000
	maxNamespaces = 1000
	maxObjects    = 5000
)

// Metrics is a traffic.Observer, and the handler of a scrape.
type Metrics struct {
	http.Handler
	registry *prometheus.Registry
	node     Node

	// The name "" stands for anonymous callers, and for requests that matched no route.
	users, providers, routes, backends *table[requestCounts]
	// namespaces has only those at the top level.
	namespaces                      *table[requestCounts]
	endings                         *table[atomic.Uint64]
	rateLimits, concurrency, leases *table[quotaCounts]
}

// Node holds the parts of a node whose state a scrape reads.
type Node struct {
	// Cluster reports the node's role and its log.
	Cluster func(Scrape)
	View    func() *policy.View
	Audit   *audit.Log
	Limiter *limiter.Limiter
	Proxy   Proxy
}

// Proxy is the part of proxy.Proxy that a scrape reads.
type Proxy interface {
	InFlight() (current, capacity int)
	Backends() []traffic.BackendStatus
}

// New returns Metrics that can count requests at once. A scrape reports nothing until Watch is called.
func New() *Metrics {
	const maxConcurrentScrapes = 4
	registry := prometheus.NewRegistry()
	return &Metrics{
		Handler:  promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxConcurrentScrapes, ErrorHandling: promhttp.ContinueOnError}),
		registry: registry,
		users:    newTable[requestCounts](maxUsers), providers: newTable[requestCounts](maxUsers), routes: newTable[requestCounts](maxObjects), backends: newTable[requestCounts](maxObjects),
		namespaces: newTable[requestCounts](maxNamespaces),
		endings:    newTable[atomic.Uint64](maxObjects),
		rateLimits: newTable[quotaCounts](maxObjects), concurrency: newTable[quotaCounts](maxObjects), leases: newTable[quotaCounts](maxObjects),
	}
}

// Watch registers the node's metrics. It must be called once, before the first scrape.
func (m *Metrics) Watch(node Node) {
	m.node = node
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.add(m.reportTraffic, m.reportBackends, m.reportQuotas, m.reportLedger, node.Cluster, m.reportAudit)
}

// durationBounds are the upper bounds of every histogram's buckets.
var durationBounds = [...]time.Duration{
	500 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond,
	50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 10 * time.Second, time.Minute,
}

var statusClasses = [...]string{"1xx", "2xx", "3xx", "4xx", "5xx"}

// requestCounts counts the requests of one user, route or backend.
type requestCounts struct {
	// requests is indexed by status class and duration bucket, so that one atomic addition serves both the counter
	// and the histogram.
	requests     [len(statusClasses)][len(durationBounds) + 1]atomic.Uint64
	microseconds atomic.Uint64
	errors       atomic.Uint64

	// These are kept for users only.
	attempts, backendErrors, noSlot, tooMany atomic.Uint64
}

// outcome is what requestCounts records of one request.
type outcome struct {
	class, bucket int
	microseconds  uint64
	failed        bool
}

func (t *requestCounts) add(o outcome) {
	t.requests[o.class][o.bucket].Add(1)
	t.microseconds.Add(o.microseconds)
	if o.failed {
		t.errors.Add(1)
	}
}

// quotaCounts counts what one quota decided.
type quotaCounts struct{ admitted, refused, shadowRefused atomic.Uint64 }

// Observe implements traffic.Observer.
func (m *Metrics) Observe(r *traffic.Record) {
	o := outcome{class: min(max(r.Status/100, 1), len(statusClasses)) - 1, microseconds: uint64(max(r.Total, 0).Microseconds()), failed: r.Ending != traffic.Completed}
	for o.bucket < len(durationBounds) && r.Total > durationBounds[o.bucket] {
		o.bucket++
	}
	var route, backend string
	if r.Route != nil {
		route = r.Route.Name
		backend = r.Route.Backend
	}
	m.routes.at(route).add(o)
	if top, _, _ := strings.Cut(r.Namespace, "/"); top != "" {
		m.namespaces.at(top).add(o)
	}
	caller := m.callerCounts(r.Caller)
	caller.add(o)
	if o.failed {
		m.endings.at(string(r.Ending)).Add(1)
	}
	if r.Status == http.StatusTooManyRequests {
		caller.tooMany.Add(1)
	}
	if r.Ending == traffic.NoSlot {
		caller.noSlot.Add(1)
	}
	if unanswered := o.failed && isBackendFailure(r.Ending); r.Attempts > 0 || unanswered {
		caller.attempts.Add(uint64(r.Attempts))
		o.failed = unanswered || r.Status >= http.StatusInternalServerError
		if o.failed {
			caller.backendErrors.Add(1)
		}
		if backend != "" {
			m.backends.at(backend).add(o)
		}
	}
	m.observeCharges(r)
}

// callerCounts counts all the callers of a provider together, because an issuer can create any number of
// names.
func (m *Metrics) callerCounts(caller *traffic.Caller) *requestCounts {
	switch {
	case caller == nil:
		return m.providers.at("")
	case caller.Provider != "":
		return m.providers.at(caller.Provider)
	default:
		return m.users.at(caller.Name)
	}
}

func isBackendFailure(ending traffic.Ending) bool {
	switch ending {
	case "no_server", "circuit_open", "queue_full", "queue_timeout", "connect_failed", "connect_timeout", "response_timeout", "server_failed", "server_down":
		return true
	default:
		return false
	}
}

func (m *Metrics) observeCharges(r *traffic.Record) {
	for _, q := range r.ShadowRefusedBy {
		m.countsOf(q).shadowRefused.Add(1)
	}
	for i := range r.Charges {
		charge := &r.Charges[i]
		if charge.Quota.Measure == quota.Slots && isUserConcurrency(charge.Quota) {
			continue
		}
		switch {
		case r.Decision.Outcome == quota.Unavailable:
		case charge.Refused && charge.Quota.Shadow:
		case charge.Refused || charge == r.DecidedBy:
			m.countsOf(charge.Quota).refused.Add(1)
		case r.Decision.Outcome == quota.Admitted:
			m.countsOf(charge.Quota).admitted.Add(1)
		}
	}
}

func (m *Metrics) countsOf(q *quota.Definition) *quotaCounts {
	if q.Measure == quota.Slots {
		return m.concurrency.at(q.Name)
	}
	return m.rateLimits.at(q.Name)
}

// isUserConcurrency reports whether d is a user's max_concurrent_requests. That quota is reported in the
// user's series, so that maxUsers bounds it too.
func isUserConcurrency(d *quota.Definition) bool { return strings.HasPrefix(d.Name, "user:") }

// ObserveLease counts a request for an issued key that a lease-count quota admitted or refused.
func (m *Metrics) ObserveLease(quotaName string, admitted bool) {
	if counts := m.leases.at(quotaName); admitted {
		counts.admitted.Add(1)
	} else {
		counts.refused.Add(1)
	}
}

func (m *Metrics) exists(kind policy.Kind) func(string) bool {
	return func(name string) bool {
		return m.node.View().State.Record(policy.Ref{Kind: kind, Name: name}) != nil
	}
}
