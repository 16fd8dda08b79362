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
	credentialKeys = []string{"name", "username", "password", "bearer_token", "auth_token", "mtls"}
	// targetKeys are those that a caller and an entry of its url_map both have.
	targetKeys = []string{
		"url_prefix", "headers", "response_headers", "keep_original_host", "drop_src_path_prefix_parts", "merge_query_args",
		"retry_status_codes", "load_balancing_policy", "discover_backend_ips", "ip_filters",
	}
	callerKeys = slices.Concat(targetKeys, []string{
		"url_map", "default_url", "max_concurrent_requests", "dump_request_on_errors", "metric_labels",
		"tls_ca_file", "tls_cert_file", "tls_key_file", "tls_server_name", "tls_insecure_skip_verify",
	})
	entryKeys   = slices.Concat(targetKeys, []string{"src_paths", "src_hosts", "src_query_args", "src_headers"})
	subjectKeys = []string{"common_name", "organization", "organizational_unit"}
)

// anonymousName names the routes, and if need be the namespace and quota, of unauthorized_user.
const anonymousName = "anonymous"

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
	user.set("forward_credentials", flagOf(true))
	user.set("dump_request_on_errors", c.boolean(s.get("dump_request_on_errors")))
	user.set("metric_labels", c.metricLabels(s))
	user.set("ip_filter", c.ipFilter(s))
	if limit, wait := c.concurrency(s); limit.Kind != schema.Null {
		user.set("max_concurrent_requests", limit)
		user.set("queue_timeout", wait)
	}
	c.setForwarding(&user, s)

	routes, taken := schema.Value{}, names{}
	for _, t := range c.targets(s) {
		route := c.route(name, taken.claim(t.name, "route"), t, s)
		c.setForwarding(&route, t.entry)
		c.keepEntrysHost(&route, s, t.entry)
		route.set("ip_filter", c.ipFilter(t.entry))
		routes.Kind, routes.Items = schema.List, append(routes.Items, route.Value)
	}
	user.set("routes", routes)
	c.add(policy.KindUser, user)
}

func (c *converter) setCredentials(user *record, s section) {
	login, password := c.nonEmpty(s.get("username")), c.nonEmpty(s.get("password"))
	token, header := c.nonEmpty(s.get("bearer_token")), c.nonEmpty(s.get("auth_token"))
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
		c.fail(s.node, "a user needs exactly one of username, bearer_token, auth_token and mtls")
	case password.Text != "":
		user.set("password", password)
	case login.Text != "":
		user.set("passwordless", flagOf(true))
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
		if limit = c.integer(from.get("max_concurrent_requests"), "1"); limit.Kind != schema.Null && limit.Text != "0" && limit.Text[0] != '-' {
			if wait = c.text(c.flags.get(queueTimeoutKey), ""); wait.Kind == schema.Null {
				wait = schema.String("10s")
			}
			return limit, wait
		}
	}
	return schema.Value{}, schema.Value{}
}

// convertAnonymous makes shared routes that only strangers match, since in vmauth a user never falls through to them.
func (c *converter) convertAnonymous(s section) {
	if labels := s.get("metric_labels"); labels != nil && len(labels.Content) > 0 {
		c.fail(labels, "metric_labels cannot be carried over for unauthorized_user: remove it; only users have labels")
	}
	namespace := c.limitAnonymous(s)
	targets := c.targets(s)
	for i, t := range targets {
		route := c.route("", c.namesOf(policy.KindRoute).claim(anonymousName+"-"+t.name, anonymousName), t, s)
		match, auth := t.match, t.entry.record()
		match.set("anonymous", flagOf(true))
		auth.set("ignore_invalid_credentials", flagOf(true))
		route.set("namespace", namespace)
		if later := len(targets) - 1 - i; later > 0 {
			// The gaps leave room for routes that are added by hand.
			route.set("priority", number(10*later))
		}
		route.set("match", match.Value)
		route.set("auth", auth.Value)
		route.set("ip_filter", c.ipFilter(s, t.entry))
		c.setForwarding(&route, s, t.entry)
		c.keepEntrysHost(&route, s, t.entry)
		c.add(policy.KindRoute, route)
	}
}

// limitAnonymous counts strangers together by giving their routes a namespace, whose name it returns.
func (c *converter) limitAnonymous(s section) schema.Value {
	limit, wait := c.concurrency(s)
	if limit.Kind == schema.Null {
		return schema.Value{}
	}
	namespace := s.record()
	namespace.set("name", schema.String(anonymousName))
	c.add(policy.KindNamespace, namespace)
	quota := namespace
	quota.set("path", schema.String(anonymousName+"/"))
	quota.set("max_concurrent", limit)
	quota.set("queue_timeout", wait)
	c.add(policy.KindConcurrency, quota)
	return schema.String(anonymousName)
}
