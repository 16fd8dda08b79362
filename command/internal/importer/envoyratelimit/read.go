package envoyratelimit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/schema"
)

const (
	maxDepth = 32
	// maxNodes bounds what YAML's aliases can multiply a file to.
	maxNodes = 100_000
)

// position is a line of a file.
type position struct {
	file string
	line int
}

func (p position) String() string { return fmt.Sprintf("%s:%d", p.file, p.line) }

// domain is one document of the reference server's config.
type domain struct {
	at    position
	name  string
	nodes []*node
}

// node is one item of a list of descriptors.
type node struct {
	at         position
	key, value string
	// limit is nil if the node has no rate_limit.
	limit                  *limit
	shadow, shareThreshold bool
	children               []*node
}

type limit struct {
	name string
	// interval is empty for an unlimited one.
	interval string
	hits     uint64
}

var intervals = map[string]string{"second": "1s", "minute": "1m", "hour": "1h", "day": "1d", "week": "7d", "month": "30d", "year": "365d"}

// report collects every problem, so that one run names all that cannot be converted.
type report struct {
	problems []error
	notes    []string
}

func (r *report) problem(at position, format string, args ...any) {
	const maxProblems = 100
	if len(r.problems) < maxProblems {
		r.problems = append(r.problems, fmt.Errorf("%s: %s", at, fmt.Sprintf(format, args...)))
	}
}

// reader reads one file.
type reader struct {
	*report
	file  string
	nodes int
}

// fields is a YAML mapping.
type fields map[string]yaml.Node

func (r *reader) at(n *yaml.Node) position { return position{r.file, n.Line} }

func (r *reader) readDomains(text []byte) (domains []domain) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			r.problems = append(r.problems, fmt.Errorf("%s: %w", r.file, err))
			return nil
		}
		root := document.Content[0]
		if root.Tag == "!!null" {
			continue
		}
		f := r.readFields(root, "domain", "descriptors")
		d := domain{at: r.at(root), name: r.text(f, "domain"), nodes: r.readNodes(f, 1)}
		if d.name == "" {
			r.problem(d.at, "domain is missing")
		}
		domains = append(domains, d)
	}
	if len(domains) == 0 {
		r.problem(position{r.file, 1}, "the file holds no domain")
	}
	return domains
}

func (r *reader) readFields(n *yaml.Node, known ...string) fields {
	f := fields{}
	if resolved(n).Kind != yaml.MappingNode {
		r.problem(r.at(n), "expected a mapping with fields such as %s", known[0])
	} else if err := n.Decode(&f); err != nil {
		r.problem(r.at(n), "%v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if !slices.Contains(known, name) {
			r.problem(r.at(new(f[name])), "unknown field %.80q%s", name, schema.Suggest(name, known))
		}
	}
	return f
}

func resolved(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// get returns nil for a field that is absent or null.
func (f fields) get(name string) *yaml.Node {
	n, found := f[name]
	if !found || resolved(&n).Tag == "!!null" {
		return nil
	}
	return resolved(&n)
}

func (r *reader) text(f fields, name string) string {
	n := f.get(name)
	if n == nil {
		return ""
	}
	if n.Kind != yaml.ScalarNode {
		r.problem(r.at(n), "%s must be a single value", name)
	}
	return n.Value
}

func (r *reader) flag(f fields, name string) (set bool) {
	if n := f.get(name); n != nil && n.Decode(&set) != nil {
		r.problem(r.at(n), "%s must be true or false", name)
	}
	return set
}

func (r *reader) readNodes(parent fields, depth int) (nodes []*node) {
	list := parent.get("descriptors")
	switch {
	case list == nil:
		return nil
	case list.Kind != yaml.SequenceNode:
		r.problem(r.at(list), "descriptors must be a list")
		return nil
	case depth > maxDepth:
		r.problem(r.at(list), "descriptors cannot nest more than %d deep", maxDepth)
		return nil
	}
	for _, item := range list.Content {
		r.nodes++
		if r.nodes > maxNodes {
			r.problem(r.at(item), "a file cannot hold more than %d descriptors", maxNodes)
			break
		}
		nodes = append(nodes, r.readNode(item, depth))
	}
	return nodes
}

func (r *reader) readNode(item *yaml.Node, depth int) *node {
	f := r.readFields(item, "key", "value", "rate_limit", "descriptors", "shadow_mode", "share_threshold", "quota_mode", "detailed_metric", "value_to_metric", "metadata")
	n := &node{at: r.at(item), key: r.text(f, "key"), value: r.text(f, "value"), shadow: r.flag(f, "shadow_mode"), shareThreshold: r.flag(f, "share_threshold")}
	switch {
	case n.key == "":
		r.problem(n.at, "key is missing")
	case strings.Contains(n.key, "="):
		r.problem(n.at, `cannot convert the key %.80q, since it holds "="`, n.key)
	case n.shareThreshold && !strings.Contains(n.value, "*"):
		r.problem(n.at, `share_threshold needs a value with "*"`)
	}
	if r.flag(f, "quota_mode") {
		r.problem(r.at(f.get("quota_mode")), "cannot convert quota_mode: authd refuses a call if any one of its quotas does")
	}
	for _, name := range []string{"detailed_metric", "value_to_metric", "metadata"} {
		if given := f.get(name); given != nil && given.Value != "false" {
			r.notes = append(r.notes, fmt.Sprintf("%s: %s is left out, since authd has no such setting; it changes no limit", r.at(given), name))
		}
	}
	if given := f.get("rate_limit"); given != nil {
		n.limit = r.readLimit(given)
	}
	n.children = r.readNodes(f, depth+1)
	return n
}

func (r *reader) readLimit(given *yaml.Node) *limit {
	f := r.readFields(given, "unit", "requests_per_unit", "unlimited", "name", "replaces")
	if replaces := f.get("replaces"); replaces != nil && (replaces.Kind != yaml.SequenceNode || len(replaces.Content) > 0) {
		r.problem(r.at(replaces), "cannot convert replaces: authd charges the quota of every descriptor in a call")
	}
	l := &limit{name: r.text(f, "name")}
	unit := r.text(f, "unit")
	if r.flag(f, "unlimited") {
		if unit != "" {
			r.problem(r.at(given), "give unit or unlimited, not both")
		}
		return l
	}
	l.interval = intervals[strings.ToLower(unit)]
	if l.interval == "" {
		r.problem(r.at(given), "unit must be second, minute, hour, day, week, month or year, not %.80q", unit)
	}
	var err error
	l.hits, err = strconv.ParseUint(r.text(f, "requests_per_unit"), 0, 32)
	if err != nil {
		r.problem(r.at(given), "requests_per_unit must be a whole number between 0 and 4294967295")
	}
	return l
}
