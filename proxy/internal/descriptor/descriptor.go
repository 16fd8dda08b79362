// Package descriptor finds the quotas for one of Envoy's rate-limit descriptors.
//
// It matches as Envoy's reference server does: level by level, the exact value before one with "*" and that
// before the bare key, and never going back to a level above. Stacked and shadow quotas keep the meaning
// that they have for requests, so neither displaces another quota.
package descriptor

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/policy"
)

// Trees holds the tree of each domain. It never changes.
type Trees map[string]*Node

// Node is one level of a domain's tree.
type Node struct {
	// quotas are those whose last entry is this one.
	quotas []*policy.RateLimit
	// displaces says that a quota here or below is neither stacked nor a shadow.
	displaces bool
	children  map[string]*branches
}

// branches are a node's children for one key.
type branches struct {
	exact map[string]*Node
	// patterns are in the order in which they are tried.
	patterns []pattern
	bare     *Node
}

type pattern struct {
	text string
	// parts is text split at each "*".
	parts []string
	node  *Node
}

// Compile returns the trees of state's quotas.
func Compile(state *policy.State) Trees {
	trees := Trees{}
	for q := range policy.All[*policy.RateLimit](state) {
		if q.Descriptor == nil {
			continue
		}
		if trees[q.Descriptor.Domain] == nil {
			trees[q.Descriptor.Domain] = &Node{}
		}
		node := trees[q.Descriptor.Domain]
		for _, entry := range q.Descriptor.Entries {
			node = node.openChild(policy.SplitEntry(entry))
			node.displaces = node.displaces || (!q.Stack && !q.Shadow)
		}
		node.quotas = append(node.quotas, q)
	}
	return trees
}

func (n *Node) openChild(key, value string) *Node {
	if n.children == nil {
		n.children = map[string]*branches{}
	}
	b := n.children[key]
	if b == nil {
		b = &branches{exact: map[string]*Node{}}
		n.children[key] = b
	}
	switch {
	case value == "":
		b.bare = cmp.Or(b.bare, &Node{})
		return b.bare
	case !strings.Contains(value, "*"):
		b.exact[value] = cmp.Or(b.exact[value], &Node{})
		return b.exact[value]
	}
	at, found := slices.BinarySearchFunc(b.patterns, value, func(p pattern, text string) int { return policy.ComparePatterns(p.text, text) })
	if !found {
		b.patterns = slices.Insert(b.patterns, at, pattern{value, strings.Split(value, "*"), &Node{}})
	}
	return b.patterns[at].node
}

func (p *pattern) matches(value string) bool {
	last := len(p.parts) - 1
	value, found := strings.CutPrefix(value, p.parts[0])
	for i := 1; found && i < last; i++ {
		_, value, found = strings.Cut(value, p.parts[i])
	}
	return found && strings.HasSuffix(value, p.parts[last])
}

// Match appends the quotas that apply to a descriptor with these entries. n may be nil.
func (n *Node) Match(entries []decide.Entry, found []*policy.RateLimit) []*policy.RateLimit {
	return n.match(entries, true, found)
}

// match visits every node that the entries match. first says that no level above has had a better match that displaces.
func (n *Node) match(entries []decide.Entry, first bool, found []*policy.RateLimit) []*policy.RateLimit {
	if n == nil {
		return found
	}
	if len(entries) == 0 {
		for _, q := range n.quotas {
			if first || q.Stack {
				found = append(found, q)
			}
		}
		return found
	}
	b := n.children[entries[0].Key]
	if b == nil {
		return found
	}
	visit := func(child *Node) {
		found = child.match(entries[1:], first, found)
		first = first && (child == nil || !child.displaces)
	}
	visit(b.exact[entries[0].Value])
	for i := range b.patterns {
		if b.patterns[i].matches(entries[0].Value) {
			visit(b.patterns[i].node)
		}
	}
	visit(b.bare)
	return found
}

var escaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// Key returns the bucket key for entries that q matches: the values that q does not fix, joined by commas.
func Key(q *policy.Descriptor, entries []decide.Entry) string {
	values := make([]string, 0, 4)
	for i, entry := range q.Entries {
		if policy.EntryVaries(entry) {
			values = append(values, escaper.Replace(entries[i].Value))
		}
	}
	return strings.Join(values, ",")
}

// WholeKey returns a bucket key that differs for every domain and list of entries.
func WholeKey(domain string, entries []decide.Entry) string {
	parts := []string{escaper.Replace(domain)}
	for _, entry := range entries {
		parts = append(parts, escaper.Replace(entry.Key), escaper.Replace(entry.Value))
	}
	return strings.Join(parts, ",")
}
