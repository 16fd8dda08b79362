package vmauth

import (
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// setBackend sets a route's url if the target is one URL with no other settings. Otherwise it sets a named
// backend, which routes with the same settings share.
func (c *converter) setBackend(route *record, name string, t target, caller section) {
	urls := listOf(c.oneOrMore(t.urls), c.url)
	if len(urls.Items) == 0 {
		c.fail(t.urls, "this list needs at least one URL")
		return
	}
	backend := section{node: t.urls}.record()
	backend.set("urls", urls)
	if !t.isDefault {
		c.setBalancing(&backend, t.entry, caller, c.flags)
	}
	for _, field := range backendFlags {
		backend.set(field, c.text(c.flags.get(field), ""))
	}
	if slices.ContainsFunc(urls.Items, func(u schema.Value) bool { return !strings.HasPrefix(strings.ToLower(u.Text), "http://") }) {
		backend.set("tls", c.tls(caller))
	}
	if len(urls.Items) == 1 && len(backend.Fields) == 1 {
		route.set("url", urls.Items[0])
		return
	}

	settings := string(config.PrintBlocks([]config.Block{{Ref: policy.Ref{Kind: policy.KindBackend}, Value: backend.Value}}, c.variables.toHCL))
	if c.backendNames[settings] == "" {
		c.backendNames[settings] = c.namesOf(policy.KindBackend).claim(name, "backend")
		backend.set("name", schema.String(c.backendNames[settings]))
		c.add(policy.KindBackend, backend)
	}
	route.set("backend", schema.String(c.backendNames[settings]))
	if _, discovers := backend.Get("discover_ips"); discovers || len(urls.Items) > 1 {
		// vmauth also retries a POST, and clients that write metrics rely on that.
		route.set("retry_non_idempotent", boolOf(true))
	}
}

func (c *converter) url(n *yaml.Node) schema.Value {
	value := c.text(n, "https://variable.invalid")
	if value.Kind == schema.Null || c.variables.usedIn(value.Text) {
		return value
	}
	parsed, err := url.Parse(value.Text)
	switch {
	case err != nil || (parsed.Scheme != "http" && parsed.Scheme != "https") || parsed.Host == "":
		c.fail(n, `a URL must start with "http://" or "https://" and a host`)
	case parsed.User != nil:
		c.note(n, "the credentials in this URL, which vmauth ignored, are now sent in place of the client's")
	}
	// Drop the fragment, which vmauth never sent to the backend.
	value.Text, _, _ = strings.Cut(value.Text, "#")
	return value
}

func (c *converter) setBalancing(backend *record, sections ...section) {
	for _, s := range slices.Backward(sections) {
		// An empty policy or list of arguments overrides nothing, but an empty list of codes does.
		if n := s.get("load_balancing_policy"); c.nonEmpty(n).Kind != schema.Null {
			backend.set("balance", c.balance(n))
		}
		backend.set("merge_query_args", c.texts(s.get("merge_query_args"), ""))
	}
	if balance, _ := backend.Get("balance"); balance.Text == string(policy.LeastLoaded) {
		backend.Value = backend.Without("balance")
	}
	codes := c.items(inherited("retry_status_codes", sections...))
	backend.set("retry_status_codes", listOf(codes, func(n *yaml.Node) schema.Value { return c.integer(n, "500") }))
	if discover := c.boolean(inherited("discover_backend_ips", sections...)); discover.Kind != schema.Null && discover.Text != "false" {
		backend.set("discover_ips", discover)
		backend.set("discovery_interval", c.text(c.flags.get(discoveryIntervalKey), ""))
	}
}

func (c *converter) balance(n *yaml.Node) schema.Value {
	value := c.text(n, string(policy.LeastLoaded))
	if value.Text != string(policy.LeastLoaded) && value.Text != string(policy.FirstAvailable) && !c.variables.usedIn(value.Text) {
		c.fail(n, "the balancing policy %.80q is not least_loaded or first_available", value.Text)
	}
	return value
}

const relativePath = "a relative path now starts from the directory of the HCL file"

func (c *converter) tls(caller section) schema.Value {
	tls := caller.record()
	for _, field := range []string{"ca_file", "cert_file", "key_file", "server_name"} {
		for _, n := range []*yaml.Node{c.flags.get("tls_" + field), caller.get("tls_" + field)} {
			value := c.nonEmpty(n)
			isPath := strings.HasSuffix(field, "_file") && value.Text != "" && !strings.Contains(value.Text, "://") && !c.variables.usedIn(value.Text)
			if isPath && !filepath.IsAbs(value.Text) {
				c.note(n, relativePath)
			}
			tls.set(field, value)
		}
	}
	if skip := c.boolean(inherited("tls_insecure_skip_verify", caller, c.flags)); skip.Text != "false" {
		tls.set("insecure_skip_verify", skip)
	}
	return tls.Value
}
