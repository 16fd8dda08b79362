package metrics

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// requests reports the series that users, routes and backends all have.
func (s Scrape) requests(subject string, t *requestCounts, labels ...string) {
	var byBucket [len(durationBounds) + 1]uint64
	for class, code := range statusClasses {
		var requests uint64
		for bucket := range byBucket {
			n := t.requests[class][bucket].Load()
			byBucket[bucket] += n
			requests += n
		}
		// Report the common classes even at zero: rate() misses the first requests of a series that starts above zero.
		if requests > 0 || (code != "1xx" && code != "3xx") {
			s.Counter(subject+"_requests_total", "Requests that have ended, by class of status.", float64(requests), append(slices.Clip(labels), "code", code)...)
		}
	}
	s.Counter(subject+"_request_errors_total", "Requests that ended in an error.", float64(t.errors.Load()), labels...)

	var count uint64
	buckets := make(map[float64]uint64, len(durationBounds))
	for i, n := range byBucket {
		count += n
		if i < len(durationBounds) {
			buckets[durationBounds[i].Seconds()] = count
		}
	}
	desc, values := describe(subject+"_request_duration_seconds", "Time from a request's arrival to its end.", labels)
	s.add(prometheus.NewConstHistogram(desc, count, float64(t.microseconds.Load())*time.Microsecond.Seconds(), buckets, values...))
}

func (m *Metrics) reportTraffic(s Scrape) {
	view := m.node.View()
	current, capacity := m.node.Proxy.InFlight()
	s.Gauge("concurrent_requests_current", "Proxied requests in flight.", float64(current))
	s.Gauge("concurrent_requests_capacity", "The node's max_concurrent_requests.", float64(capacity))
	s.Counter("concurrent_requests_limit_reached_total", "Requests refused because the node was overloaded.", float64(m.endings.at(string(traffic.Overloaded)).Load()))
	for ending, n := range m.endings.all() {
		s.Counter("request_errors_total", "Requests that authd refused or could not complete, by reason.", float64(n.Load()), "reason", ending)
	}

	m.routes.at("")
	names := routeNames(view.State)
	for name, t := range m.routes.retain(func(name string) bool { return names[name] }) {
		s.requests("route", t, "route", name)
	}

	for name, t := range m.namespaces.retain(m.exists(policy.KindNamespace)) {
		s.requests("namespace", t, "namespace", name)
	}

	m.providers.at("")
	for name, t := range m.providers.all() {
		var own map[string]string
		if name != "" {
			name += ":*"
		} else if config := policy.Get[*policy.ProxyConfig](view.State, ""); config != nil {
			own = config.AnonymousMetricLabels
		}
		s.caller(t, callerLabels(name, own)...)
	}
	stats := m.node.Limiter.Stats()
	for id := range stats.Quotas {
		// Create the user's series now: the first request may hold a slot, but is counted only when it ends.
		if d := view.Quotas.ByID(id); d != nil && isUserConcurrency(d) {
			m.users.at(d.Selector.User)
		}
	}
	for name, t := range m.users.retain(m.exists(policy.KindUser)) {
		s.user(view, stats, name, t)
	}
}

func routeNames(state *policy.State) map[string]bool {
	names := map[string]bool{}
	for route := range policy.All[*policy.Route](state) {
		names[route.Name] = true
	}
	for user := range policy.All[*policy.User](state) {
		for i := range user.Routes {
			names[user.Routes[i].Name] = true
		}
	}
	return names
}

func (s Scrape) caller(t *requestCounts, labels ...string) {
	s.requests("user", t, labels...)
	s.Counter("user_requests_429_total", "Requests that ended with status 429, from a quota, a rule or the backend.", float64(t.tooMany.Load()), labels...)
	s.Counter("user_request_backend_requests_total", "Attempts to reach a backend, retries included.", float64(t.attempts.Load()), labels...)
	s.Counter("user_request_backend_errors_total", "Requests that a backend failed, or answered with 5xx.", float64(t.backendErrors.Load()), labels...)
	s.Counter("user_concurrent_requests_limit_reached_total", "Requests refused because no concurrency slot was free.", float64(t.noSlot.Load()), labels...)
}

func callerLabels(name string, own map[string]string) []string {
	labels := []string{"username", name}
	for label, value := range own {
		if slices.Contains([]string{"username", "code", "le", "quantile"}, label) {
			label = exportedLabel(label, own)
		}
		labels = append(labels, label, value)
	}
	return labels
}

// exportedLabel renames a clashing label as Prometheus does: it adds a prefix until the name is not among own.
func exportedLabel(label string, own map[string]string) string {
	for taken := true; taken; _, taken = own[label] {
		label = "exported_" + label
	}
	return label
}

func (s Scrape) user(view *policy.View, stats limiter.Stats, name string, t *requestCounts) {
	labels := callerLabels(name, nil)
	if user := policy.Get[*policy.User](view.State, name); user != nil {
		labels = callerLabels(name, user.MetricLabels)
	}
	s.caller(t, labels...)
	if own := view.Definition(policy.Ref{Kind: policy.KindUser, Name: name}); own != nil {
		s.Gauge("user_concurrent_requests_capacity", "The user's max_concurrent_requests.", float64(own.Max), labels...)
		s.Gauge("user_concurrent_requests_current", "The user's requests in flight through this node.", float64(stats.Quotas[own.ID].SlotsInUse), labels...)
	}
}

// reportBackends counts servers by state and names none, since a server's name may be its address.
func (m *Metrics) reportBackends(s Scrape) {
	exists := m.exists(policy.KindBackend)
	for name, t := range m.backends.retain(exists) {
		s.requests("backend", t, "backend", name)
	}
	for _, backend := range m.node.Proxy.Backends() {
		if !exists(backend.Name) {
			continue
		}
		servers := map[traffic.ServerState]int{traffic.ServerUp: 0, traffic.ServerDown: 0}
		active := 0
		for _, server := range backend.Servers {
			servers[server.State]++
			active += server.Active
		}
		for state, n := range servers {
			s.Gauge("backend_servers", "Servers in each state, as this node sees them.", float64(n), "backend", backend.Name, "state", string(state))
		}
		s.Gauge("backend_active_requests", "Requests and tunnels under way.", float64(active), "backend", backend.Name)
		s.Gauge("backend_queued_requests", "Requests that wait for a server with a free connection slot.", float64(backend.Queued), "backend", backend.Name)
	}
}
