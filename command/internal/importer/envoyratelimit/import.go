// Package envoyratelimit converts the YAML of Envoy's reference rate-limit server to quotas with descriptors.
package envoyratelimit

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// File is the text of an input file, and its name for error messages.
type File struct {
	Name string
	Text []byte
}

// Import returns the quotas of files as HCL, and notes on what it left out without changing a limit.
// The error names every setting that cannot be converted.
func Import(files []File) (hcl []byte, notes []string, err error) {
	c := &converter{taken: map[string]bool{}}
	domains := map[string]position{}
	for _, file := range files {
		r := reader{report: &c.report, file: file.Name}
		for _, d := range r.readDomains(file.Text) {
			if earlier, found := domains[d.name]; found {
				c.problem(d.at, "the domain %.80q is already defined at %s", d.name, earlier)
			}
			domains[d.name] = d.at
			c.convert(d.nodes, place{domain: d.name})
		}
	}
	if len(c.problems) > 0 {
		return nil, nil, errors.Join(c.problems...)
	}
	if len(c.blocks) == 0 {
		return nil, nil, errors.New("the files hold no descriptors")
	}
	return config.PrintBlocks(c.blocks, config.Quote), c.notes, nil
}

type converter struct {
	report
	blocks []config.Block
	taken  map[string]bool
}

// place is the way from a domain down to a node.
type place struct {
	domain  string
	entries []string
	// shared and separate say that some entry has share_threshold, and that some entry without it matches many values.
	shared, separate bool
	// displaces says that some entry keeps a less specific sibling from matching.
	displaces bool
}

func (n *node) entry() string {
	if n.value == "" {
		return n.key
	}
	return n.key + "=" + n.value
}

func (c *converter) convert(siblings []*node, above place) {
	seen := map[string]position{}
	// wide holds, by key, the siblings that match more than one value.
	wide := map[string][]*node{}
	for _, n := range siblings {
		if earlier, found := seen[n.entry()]; found {
			c.problem(n.at, "the descriptor %.80q is already on line %d", n.entry(), earlier.line)
		}
		seen[n.entry()] = n.at
		if policy.EntryVaries(n.entry()) {
			c.checkOrder(wide[n.key], n)
			wide[n.key] = append(wide[n.key], n)
		}
	}
	for _, n := range siblings {
		p := above
		p.entries = append(slices.Clone(above.entries), n.entry())
		p.shared = p.shared || n.shareThreshold
		p.separate = p.separate || (!n.shareThreshold && policy.EntryVaries(n.entry()))
		p.displaces = p.displaces || (n.value != "" && slices.ContainsFunc(wide[n.key], func(other *node) bool { return other != n }))
		c.convertNode(n, p)
		c.convert(n.children, p)
	}
}

// checkOrder objects if authd would try n's pattern before an earlier one that can match the same value.
// The reference server tries them as they are written.
func (c *converter) checkOrder(earlier []*node, n *node) {
	const maxPatterns = 1000
	if len(earlier) > maxPatterns {
		c.problem(n.at, `the key %.80q cannot have more than %d values with "*"`, n.key, maxPatterns)
		return
	}
	for _, other := range earlier {
		if n.value != "" && other.value != "" && policy.ComparePatterns(n.value, other.value) < 0 && overlap(n.value, other.value) {
			const format = "cannot convert the order of %.80q and %.80q on line %d: authd tries the first of these first; if that is right, move it up"
			c.problem(n.at, format, n.value, other.value, other.at.line)
		}
	}
}

// overlap reports whether some value matches two patterns that each hold "*".
func overlap(a, b string) bool {
	start := func(pattern string) string { return pattern[:strings.IndexByte(pattern, '*')] }
	end := func(pattern string) string { return pattern[strings.LastIndexByte(pattern, '*')+1:] }
	startsAgree := strings.HasPrefix(start(a), start(b)) || strings.HasPrefix(start(b), start(a))
	return startsAgree && (strings.HasSuffix(end(a), end(b)) || strings.HasSuffix(end(b), end(a)))
}

func (c *converter) convertNode(n *node, p place) {
	switch {
	case n.limit == nil && len(n.children) > 0:
	case n.limit == nil || n.limit.interval == "":
		c.addUnlimited(n, p)
	case p.shared && p.separate:
		c.problem(n.at, "cannot convert share_threshold beside an entry without it that matches many values: a quota has one bucket, or one for each list of values")
	default:
		value := schema.Value{}.With("rate", number(n.limit.hits)).With("interval", schema.String(n.limit.interval))
		if p.shared {
			value = value.With("group_by", schema.String("none"))
		}
		if n.shadow {
			value = value.With("shadow", schema.Value{Kind: schema.Bool, Text: "true"})
		}
		c.add(n, p, c.nameFor(n, p, ""), value)
		if n.shadow && p.displaces {
			// A shadow quota displaces no other, but such a node of the reference server does.
			c.addUnlimited(n, p)
		}
	}
}

// addUnlimited adds a quota that only keeps a less specific one from applying. It needs no leader and one bucket.
func (c *converter) addUnlimited(n *node, p place) {
	value := schema.Value{}.With("rate", number(math.MaxUint32)).With("group_by", schema.String("none")).With("consistency", schema.String("node"))
	c.add(n, p, c.nameFor(n, p, "-unlimited"), value)
}

func number(n uint64) schema.Value {
	return schema.Value{Kind: schema.Number, Text: strconv.FormatUint(n, 10)}
}

func (c *converter) add(n *node, p place, name string, value schema.Value) {
	entries := schema.Value{Kind: schema.List}
	for _, entry := range p.entries {
		entries.Items = append(entries.Items, schema.String(entry))
	}
	descriptor := schema.Value{}.With("domain", schema.String(p.domain)).With("entries", entries)
	value = value.With("name", schema.String(name)).With("descriptor", descriptor)
	if _, err := policy.Decode(policy.KindRateLimit, value); err != nil && p.domain != "" && n.key != "" {
		c.problem(n.at, "cannot convert this descriptor: %v", err)
	}
	c.blocks = append(c.blocks, config.Block{Ref: policy.Ref{Kind: policy.KindRateLimit, Name: name}, Value: value})
}

var invalidNameChars = regexp.MustCompile(`[^A-Za-z0-9_]+`)

// nameFor returns a free name: the limit's own if it has a valid one, and else one made of its place.
func (c *converter) nameFor(n *node, p place, suffix string) string {
	const maxLength = 80
	stem := invalidNameChars.ReplaceAllString(p.domain+"-"+strings.Join(p.entries, "-"), "-")
	stem = strings.Trim(stem[:min(len(stem), maxLength)], "-")
	if n.limit != nil && len(n.limit.name) <= maxLength && policy.ValidateName(n.limit.name) == nil {
		stem = n.limit.name
	} else if stem == "" {
		stem = "descriptor"
	}
	name := stem + suffix
	for i := len(c.blocks); c.taken[name]; i++ {
		name = fmt.Sprintf("%s%s-%d", stem, suffix, i)
	}
	c.taken[name] = true
	return name
}
