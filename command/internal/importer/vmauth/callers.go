package vmauth

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

var (
	credentialKeys = []string{"name", "username", "password", "bearer_token", "auth_token", "mtls", "jwt"}
	// targetKeys are those that a caller and an entry of its url_map both have.
	targetKeys = []string{
		"url_prefix", "headers", "response_headers", "keep_original_host", "drop_src_path_prefix_parts", "merge_query_args",
		"retry_status_codes", "load_balancing_policy", "discover_backend_ips", "ip_filters",
	}
	callerKeys = slices.Concat(targetKeys, []string{
		"url_map", "default_url", "max_concurrent_requests", "dump_request_on_errors", "metric_labels", "access_log",
		"tls_ca_file", "tls_cert_file", "tls_key_file", "tls_server_name", "tls_insecure_skip_verify",
	})
	entryKeys   = slices.Concat(targetKeys, []string{"src_paths", "src_hosts", "src_query_args", "src_headers", "deny_paths"})
	subjectKeys = []string{"common_name", "organization", "organizational_unit"}
)

// anonymousName names the routes, and if need be the namespace and quota, of unauthorized_user.
const anonymousName = "anonymous"

const oneCredential = "a user needs exactly one of username, bearer_token, auth_token, mtls and jwt"

func (c *converter) convertUser(position int, s section) {
	user := s.record()
	// A token never becomes a name, since names are shown and logged.
	login := c.nonEmpty(s.get("username"))
	wanted := c.variables.asWritten(cmp.Or(c.nonEmpty(s.get("name")).Text, login.Text))
	name := c.namesOf(policy.KindUser).claim(wanted, fmt.Sprint("user-", position))
	user.set("name", schema.String(name))
	if login.Text != name {
		user.set("username", login)
	}
	c.setCredentials(&user, s)
	user.set("forward_credentials", boolOf(true))
	user.set("dump_request_on_errors", c.boolean(s.get("dump_request_on_errors")))
	user.set("metric_labels", c.metricLabels(s))
	user.set("ip_filter", c.ipFilter(s))
	if limit, wait := c.concurrency(s); limit.Kind != schema.Null {
		user.set("max_concurrent_requests", limit)
		user.set("queue_timeout", wait)
	}
	c.setForwarding(&user, s)

	routes := schema.Value{}
	taken := names{}
	for _, t := range c.targets(s) {
		route := c.route(name, taken.claim(t.name, "route"), t, s)
		c.setForwarding(&route, t.entry)
		c.preferEntryHost(&route, s, t.entry)
		route.set("ip_filter", c.ipFilter(t.entry))
		routes.Kind = schema.List
		routes.Items = append(routes.Items, route.Value)
	}
	user.set("routes", routes)
	c.add(policy.KindUser, user)
}

func (c *converter) setCredentials(user *record, s section) {
	login := c.nonEmpty(s.get("username"))
	password := c.nonEmpty(s.get("password"))
	token := c.nonEmpty(s.get("bearer_token"))
	header := c.nonEmpty(s.get("auth_token"))
	subject := c.section(s.get("mtls"), subjectKeys...)
	certificate := subject.record()
	for _, key := range subjectKeys {
		certificate.set(key, c.nonEmpty(subject.get(key)))
	}
	given := []bool{login.Text != "", token.Text != "", header.Text != "", len(certificate.Fields) > 0}
	switch kinds := len(slices.DeleteFunc(given, func(is bool) bool { return !is })); {
	case password.Text != "" && login.Text == "":
		c.fail(s.get("password"), "a password needs a username")
	case kinds != 1:
		c.fail(s.node, oneCredential)
	case password.Text != "":
		user.set("password", password)
	case login.Text != "":
		user.set("passwordless", boolOf(true))
	case token.Text != "":
		user.set("tokens", schema.Value{Kind: schema.List, Items: []schema.Value{token}, At: token.At})
	case header.Text != "":
		values := schema.Value{Kind: schema.List, Items: []schema.Value{header}, At: header.At}
		if rest, isBearer := strings.CutPrefix(header.Text, "Bearer "); isBearer {
			// vmauth reads "Token" as "Bearer".
			values.Items = append(values.Items, schema.String("Token "+rest))
		}
		user.set("header_values", values)
	default:
		user.set("mtls", certificate.Value)
		c.note(subject.node, "a listener must ask for client certificates")
	}
}

func (c *converter) metricLabels(s section) schema.Value {
	given := c.section(s.get("metric_labels"))
	labels := given.record()
	for _, name := range slices.Sorted(maps.Keys(given.fields)) {
		c.requireLiteral(given.node, name)
		labels.set(name, c.text(given.get(name), ""))
	}
	return labels.Value
}

// concurrency returns a caller's limit, which is null if there is none, and how long a request waits for its turn.
func (c *converter) concurrency(s section) (limit, wait schema.Value) {
	for _, from := range []section{s, c.flags} {
		limit = c.integer(from.get("max_concurrent_requests"), "1")
		if limit.Kind != schema.Null && limit.Text != "0" && limit.Text[0] != '-' {
			wait = c.text(c.flags.get(queueTimeoutKey), "")
			if wait.Kind == schema.Null {
				wait = schema.String("10s")
			}
			return limit, wait
		}
	}
	return schema.Value{}, schema.Value{}
}

// noteAccessLog adds a note with the node setting that replaces a caller's access_log.
func (c *converter) noteAccessLog(s section) {
	log := c.section(s.get("access_log"), "filters")
	if log.node == nil {
		return
	}
	var codes []string
	for _, n := range c.items(c.section(log.get("filters"), "skip_status_codes").get("skip_status_codes")) {
		codes = append(codes, c.integer(n, "").Text)
	}
	setting := "access_log {}"
	if codes != nil {
		setting = "access_log { skip_statuses = [" + strings.Join(codes, ", ") + "] }"
	}
	c.note(log.node, "the access log is a node setting, and covers every caller: add "+setting+" beside the listener")
}

// convertAnonymous converts unauthorized_user to shared routes that match only anonymous requests, since in
// vmauth an authenticated user never falls through to them.
func (c *converter) convertAnonymous(s section) {
	c.addSharedRoutes(s, anonymousName, c.addSharedLimit(s, anonymousName), 0, func(_ target, _, match, auth *record) {
		match.set("anonymous", boolOf(true))
		auth.set("ignore_invalid_credentials", boolOf(true))
	})
}

// priorityGap leaves room for routes that are added by hand.
const priorityGap = 10

// addSharedRoutes converts the targets of a caller that does not become an authd user: unauthorized_user, or a
// user with jwt. setAccess sets who may use each route.
func (c *converter) addSharedRoutes(s section, name string, namespace schema.Value, lowestPriority int, setAccess func(t target, route, match, auth *record)) {
	targets := c.targets(s)
	for i, t := range targets {
		route := c.route("", c.namesOf(policy.KindRoute).claim(name+"-"+t.name, name), t, s)
		match := t.match
		auth := t.entry.record()
		setAccess(t, &route, &match, &auth)
		route.set("namespace", namespace)
		if priority := lowestPriority + priorityGap*(len(targets)-1-i); priority > 0 {
			route.set("priority", number(priority))
		}
		route.set("match", match.Value)
		route.set("auth", auth.Value)
		route.set("ip_filter", c.ipFilter(s, t.entry))
		c.setForwarding(&route, s, t.entry)
		c.preferEntryHost(&route, s, t.entry)
		c.add(policy.KindRoute, route)
	}
}

// addSharedLimit converts a caller's max_concurrent_requests to a quota on a new namespace, so that all its
// shared routes count together. It returns the namespace's name, or null if there is no limit.
func (c *converter) addSharedLimit(s section, name string) schema.Value {
	limit, wait := c.concurrency(s)
	if limit.Kind == schema.Null {
		return schema.Value{}
	}
	namespace := s.record()
	namespace.set("name", schema.String(name))
	c.add(policy.KindNamespace, namespace)
	quota := namespace
	quota.set("path", schema.String(name+"/"))
	quota.set("max_concurrent", limit)
	quota.set("queue_timeout", wait)
	c.add(policy.KindConcurrency, quota)
	return schema.String(name)
}
