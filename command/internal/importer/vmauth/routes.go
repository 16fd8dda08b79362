package vmauth

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/schema"
)

// target is one place that a caller's requests may go.
type target struct {
	// name is the preferred name of the route. It may be invalid or taken; see names.claim.
	name string
	// entry is from url_map, and otherwise empty.
	entry section
	match record
	urls  *yaml.Node
	// isDefault marks default_url.
	isDefault bool
}

// targets returns a caller's targets, in the order in which vmauth tries them.
func (c *converter) targets(caller section) []target {
	var targets []target
	for _, n := range c.items(caller.get("url_map")) {
		t := target{entry: c.section(n, entryKeys...)}
		t.urls = t.entry.get("url_prefix")
		t.match = c.match(t.entry)
		if t.urls == nil || len(t.match.Fields) == 0 {
			c.fail(n, "an entry of url_map needs url_prefix, and one of src_paths, src_hosts, src_query_args and src_headers")
			continue
		}
		t.name = c.nameFor(t.match)
		targets = append(targets, t)
	}
	if shared := cmp.Or(caller.get("headers"), caller.get("response_headers"), caller.get("keep_original_host")); shared != nil && len(targets) > 0 {
		c.note(shared, "headers, response_headers and keep_original_host now also apply to the entries of url_map, which vmauth left out")
	}
	rest := target{name: "default", entry: section{node: caller.node}, match: caller.record(), urls: caller.get("url_prefix")}
	switch fallback := caller.get("default_url"); {
	case rest.urls != nil && fallback != nil:
		c.note(fallback, "default_url is left out, since url_prefix takes every request before it")
	case fallback != nil && caller.get("url_map") == nil:
		c.fail(fallback, "default_url needs a url_map")
	case fallback != nil:
		rest.name = "unmatched"
		rest.urls = fallback
		rest.isDefault = true
	case rest.urls == nil && len(targets) == 0:
		c.note(caller.node, "with no url_prefix or url_map, this caller has no route")
	}
	if rest.urls != nil {
		targets = append(targets, rest)
	}
	return targets
}

// nameFor derives a route's name from its first path or host.
func (c *converter) nameFor(match record) string {
	for _, field := range []string{"paths", "hosts"} {
		if patterns, given := match.Get(field); given {
			if words := strings.Trim(nonWord.ReplaceAllString(c.variables.asWritten(patterns.Items[0].Text), "-"), "-"); words != "" {
				return words
			}
		}
	}
	return "route"
}

// route returns a route with the fields that a user's own routes and shared routes have in common.
func (c *converter) route(owner, name string, t target, caller section) record {
	route := t.entry.record()
	route.set("name", schema.String(name))
	route.set("match", t.match.Value)
	route.set("deny_paths", c.paths(t.entry.get("deny_paths")))
	c.setBackend(&route, strings.TrimPrefix(owner+"-"+name, "-"), t, caller)
	if t.isDefault {
		route.set("request_path_arg", schema.String("request_path"))
	}
	return route
}

// paths converts a list of regular expressions for a path.
func (c *converter) paths(list *yaml.Node) schema.Value {
	return listOf(c.items(list), func(n *yaml.Node) schema.Value {
		// In vmauth, the empty path matches the root.
		if path := c.text(n, "/"); path.Text != "" {
			return path
		}
		return textAt(n, "/")
	})
}

func (c *converter) match(entry section) record {
	match := entry.record()
	match.set("paths", c.paths(entry.get("src_paths")))
	match.set("hosts", c.texts(entry.get("src_hosts"), "host"))

	query := entry.record()
	headers := entry.record()
	for _, n := range c.items(entry.get("src_query_args")) {
		name, value, complete := strings.Cut(c.text(n, "").Text, "=")
		if !complete {
			c.fail(n, `write "name=value" or "name=~expression"; vmauth never matches a name alone`)
		}
		c.requireLiteral(n, name)
		query.add(name, textAt(n, value))
	}
	for _, h := range c.headers(entry.get("src_headers")) {
		if strings.HasPrefix(h.value, "~") {
			h.value = "~" + regexp.QuoteMeta(h.value)
		}
		headers.add(h.name, textAt(h.node, h.value))
	}
	match.setConditions("query", "any_query", query)
	match.setConditions("headers", "any_header", headers)
	return match
}

// add appends to the list called name.
func (r *record) add(name string, item schema.Value) {
	list, _ := r.Get(name)
	r.set(name, schema.Value{Kind: schema.List, Items: append(list.Items, item), At: item.At})
}

// setConditions sets forOne if the conditions are all on one name, and otherwise forSeveral. In vmauth one
// matching condition is enough, which for several names needs authd's any_ field.
func (r *record) setConditions(forOne, forSeveral string, conditions record) {
	if len(conditions.Fields) == 1 {
		r.set(forOne, conditions.Value)
	} else {
		r.set(forSeveral, conditions.Value)
	}
}

func (c *converter) requireLiteral(at *yaml.Node, name string) {
	if c.variables.usedIn(name) {
		c.fail(at, "a variable cannot be carried over in a name, only in a value")
	}
}

type header struct {
	node        *yaml.Node
	name, value string
}

func (c *converter) headers(list *yaml.Node) []header {
	var headers []header
	for _, n := range c.items(list) {
		text := c.text(n, "")
		name, value, complete := strings.Cut(text.Text, ":")
		c.requireLiteral(n, name)
		if !complete && text.Kind != schema.Null {
			c.fail(n, `write a header as "Name: value"`)
		}
		headers = append(headers, header{n, strings.TrimSpace(name), strings.TrimSpace(value)})
	}
	return headers
}

// setForwarding takes each setting from the last of the sections that has it.
func (c *converter) setForwarding(to *record, sections ...section) {
	for _, s := range sections {
		parts := c.integer(s.get("drop_src_path_prefix_parts"), "1")
		if strings.HasPrefix(parts.Text, "-") {
			parts = number(0)
		}
		to.set("strip_prefix_parts", parts)
		to.set("keep_original_host", c.boolean(s.get("keep_original_host")))
	}
	to.set("request_headers", c.headerEdits("headers", sections))
	to.set("response_headers", c.headerEdits("response_headers", sections))
}

// headerEdits returns the headers to set and to remove. If a header is given twice, the last wins.
func (c *converter) headerEdits(key string, sections []section) schema.Value {
	edits := sections[0].record()
	places := map[string]int{}
	for _, s := range sections {
		for _, h := range c.headers(s.get(key)) {
			field := schema.Field{Name: h.name, Value: textAt(h.node, strings.ReplaceAll(h.value, "{{", "{{{{"))}
			if h.value == "" {
				field.Value.Kind = schema.Null
			}
			canonical := http.CanonicalHeaderKey(h.name)
			if place, repeated := places[canonical]; repeated {
				edits.Fields[place] = field
			} else {
				places[canonical] = len(edits.Fields)
				edits.Fields = append(edits.Fields, field)
			}
		}
	}
	return edits.Value
}

// preferEntryHost turns keep_original_host off for an entry that sets the Host header. authd's routes inherit
// that setting from the caller and vmauth's entries did not, so it would override the entry's header.
func (c *converter) preferEntryHost(route *record, caller, entry section) {
	setsHost := slices.ContainsFunc(c.headers(entry.get("headers")), func(h header) bool { return strings.EqualFold(h.name, "Host") })
	if setsHost && caller.get("keep_original_host") != nil && entry.get("keep_original_host") == nil {
		route.set("keep_original_host", boolOf(false))
	}
}
