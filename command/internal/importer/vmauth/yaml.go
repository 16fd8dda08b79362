package vmauth

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/schema"
)

// reader turns YAML nodes into values that remember their lines. A nil node is one that is absent, and gives a null value.
type reader struct {
	name        string
	variables   variables
	errs, notes []diagnostic
}

// diagnostic is an error or a note about a line of the file or, if line is 0, about a flag.
type diagnostic struct {
	line int
	text string
}

// maxExpandedSize bounds a file with its aliases written out, counting 16 bytes for each node.
const maxExpandedSize = 256 << 20

func newReader(name string) *reader { return &reader{name: name} }

func (r *reader) fail(at *yaml.Node, format string, args ...any) {
	r.errs = append(r.errs, diagnostic{at.Line, fmt.Sprintf(format, args...)})
}

func (r *reader) note(at *yaml.Node, text string) {
	r.notes = append(r.notes, diagnostic{at.Line, text})
}

// describe formats diagnostics in the order of the file, without duplicates.
func (r *reader) describe(diagnostics []diagnostic) []string {
	slices.SortFunc(diagnostics, func(a, b diagnostic) int { return cmp.Or(cmp.Compare(a.line, b.line), strings.Compare(a.text, b.text)) })
	var described []string
	for _, d := range slices.Compact(diagnostics) {
		place := fmt.Sprintf("%s: line %d", r.name, d.line)
		if d.line == 0 {
			place = "the flags"
		}
		described = append(described, place+": "+r.variables.asWritten(d.text))
	}
	return described
}

var syntaxError = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)

// parse returns the file's one document, which is nil if it is empty.
func (r *reader) parse(text string) (root *yaml.Node) {
	decoder := yaml.NewDecoder(strings.NewReader(r.variables.mask(text)))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root
		} else if err != nil {
			r.failSyntax(text, err)
			return nil
		}
		budget := maxExpandedSize
		switch content := resolve(document.Content[0]); {
		case content == nil:
		case root != nil:
			r.fail(content, "vmauth reads only the first YAML document of a file; remove this one, or merge it in")
		case !withinBounds(content, &budget, 0):
			r.fail(content, "the file is too large or too deep with its aliases written out")
			return nil
		default:
			root = content
		}
	}
}

func (r *reader) failSyntax(text string, err error) {
	line := 1
	message := err.Error()
	if parts := syntaxError.FindStringSubmatch(message); parts != nil {
		line, _ = strconv.Atoi(cmp.Or(parts[1], "1"))
		message = parts[2]
	}
	// The parser gives no line for an unknown alias, and its name may be a password that starts with "*".
	if name, found := strings.CutPrefix(message, "unknown anchor '"); found {
		before, _, _ := strings.Cut(text, "*"+r.variables.asWritten(strings.TrimSuffix(name, "' referenced")))
		line = 1 + strings.Count(before, "\n")
		message = `this alias has no anchor; quote a value that starts with "*"`
	}
	// The parser's line number can be off by one, so look at the neighbouring lines too.
	lines := strings.Split(text, "\n")
	for _, near := range []int{line, line - 1, line + 1} {
		if near >= 1 && near <= len(lines) && pasteErrorIn(lines[near-1]) != "" {
			message += fmt.Sprintf("; line %d %s", near, pasteErrorIn(lines[near-1]))
			break
		}
	}
	r.errs = append(r.errs, diagnostic{line, "this is not valid YAML: " + message})
}

// pasteErrorIn describes a common pasting or editing mistake in line, or returns "".
func pasteErrorIn(line string) string {
	switch unindented := strings.TrimLeft(line, " "); {
	case strings.Contains(line, "\u00a0"):
		return "holds a no-break space, which YAML does not take for a space"
	case strings.HasPrefix(unindented, "\t"):
		return "is indented with a tab, where YAML takes only spaces"
	case strings.HasPrefix(unindented, "```"):
		return "is a Markdown fence; remove it"
	}
	return ""
}

// withinBounds reports whether n, with its aliases expanded, stays within budget and maxDepth. An alias that
// refers to itself does not.
func withinBounds(n *yaml.Node, budget *int, depth int) bool {
	const nodeSize, maxDepth = 16, 64
	*budget -= nodeSize + len(n.Value)
	if *budget < 0 || depth > maxDepth || (n.Alias != nil && !withinBounds(n.Alias, budget, depth+1)) {
		return false
	}
	return !slices.ContainsFunc(n.Content, func(child *yaml.Node) bool { return !withinBounds(child, budget, depth+1) })
}

// resolve follows an alias, and returns nil for null.
func resolve(n *yaml.Node) *yaml.Node {
	if n != nil && n.Alias != nil {
		n = n.Alias
	}
	if n == nil || n.ShortTag() == "!!null" {
		return nil
	}
	return n
}

// section is a YAML mapping.
type section struct {
	node   *yaml.Node
	fields map[string]*yaml.Node
}

func (s section) get(key string) *yaml.Node { return s.fields[key] }

// inherited returns key from the first of the sections that has it.
func inherited(key string, sections ...section) *yaml.Node {
	for _, s := range sections {
		if n := s.get(key); n != nil {
			return n
		}
	}
	return nil
}

// section reads a mapping that may have these keys, or any if none is given.
func (r *reader) section(n *yaml.Node, keys ...string) section {
	s := section{n, map[string]*yaml.Node{}}
	if n != nil {
		r.fill(s, n, keys)
	}
	return s
}

// fill adds the keys of n that s lacks, so that a mapping's own keys outweigh those that it merges in.
func (r *reader) fill(s section, n *yaml.Node, keys []string) {
	if n.Kind != yaml.MappingNode {
		r.fail(n, "expected keys and values here")
		return
	}
	var merged []*yaml.Node
	seen := map[string]bool{}
	for pair := range slices.Chunk(n.Content, 2) {
		key := cmp.Or(pair[0].Alias, pair[0])
		value := resolve(pair[1])
		_, filled := s.fields[key.Value]
		switch {
		case key.ShortTag() == "!!merge":
			merged = append(merged, r.oneOrMore(value)...)
		case seen[key.Value]:
			r.fail(key, "%.80q is given twice", key.Value)
		case len(keys) > 0 && !slices.Contains(keys, key.Value):
			// What follows a colon that lacks its space may be a password.
			name, _, _ := strings.Cut(key.Value, ":")
			r.fail(key, "the key %.80q does not belong here%s", name, schema.Suggest(name, keys))
		case !filled:
			s.fields[key.Value] = value
		}
		seen[key.Value] = true
	}
	for _, other := range merged {
		r.fill(s, other, keys)
	}
}

func (r *reader) items(n *yaml.Node) []*yaml.Node {
	if n == nil {
		return nil
	}
	if n.Kind != yaml.SequenceNode {
		r.fail(n, "expected a list here")
		return nil
	}
	var items []*yaml.Node
	for _, item := range n.Content {
		if resolve(item) == nil {
			r.fail(item, "this item of the list is empty")
			continue
		}
		items = append(items, resolve(item))
	}
	return items
}

func (r *reader) oneOrMore(n *yaml.Node) []*yaml.Node {
	if n != nil && n.Kind != yaml.SequenceNode {
		return []*yaml.Node{n}
	}
	return r.items(n)
}

func lineOf(n *yaml.Node) *hcl.Range {
	if n == nil {
		return nil
	}
	return &hcl.Range{Start: hcl.Pos{Line: n.Line}}
}

func textAt(n *yaml.Node, text string) schema.Value {
	return schema.Value{Kind: schema.Text, Text: text, At: lineOf(n)}
}

// text reads a scalar as it is written, so that the password 0123 keeps its zero.
// If it holds a variable, standIn is validated in its place, unless that is empty.
func (r *reader) text(n *yaml.Node, standIn string) schema.Value {
	switch {
	case n == nil:
		return schema.Value{}
	case n.Kind != yaml.ScalarNode || n.ShortTag() == "!!binary":
		r.fail(n, `expected plain text here; quote a value that holds ": ", or starts with "[" or "{"`)
		return schema.Value{}
	case standIn != "" && r.variables.usedIn(n.Value):
		r.variables.standIns[n.Value] = standIn
	}
	return textAt(n, n.Value)
}

// nonEmpty reads text that vmauth takes for absent if it is empty.
func (r *reader) nonEmpty(n *yaml.Node) schema.Value {
	if value := r.text(n, ""); value.Text != "" {
		return value
	}
	return schema.Value{}
}

// texts reads a list of scalars. It returns null for an empty list.
func (r *reader) texts(n *yaml.Node, standIn string) schema.Value {
	return listOf(r.items(n), func(item *yaml.Node) schema.Value { return r.text(item, standIn) })
}

func listOf(nodes []*yaml.Node, convert func(*yaml.Node) schema.Value) (list schema.Value) {
	for _, n := range nodes {
		list.Kind = schema.List
		list.Items = append(list.Items, convert(n))
	}
	return list
}

func (r *reader) integer(n *yaml.Node, standIn string) schema.Value {
	value := r.text(n, standIn)
	if value.Kind == schema.Null || r.variables.usedIn(value.Text) {
		return value
	}
	parsed, err := strconv.ParseInt(value.Text, 0, 32)
	if err != nil {
		r.fail(n, "%.80q is not a whole number", value.Text)
	}
	value.Kind = schema.Number
	value.Text = strconv.FormatInt(parsed, 10)
	return value
}

// boolean takes the spellings of YAML 1.1, as vmauth does.
func (r *reader) boolean(n *yaml.Node) schema.Value {
	value := r.text(n, "true")
	switch word := strings.ToLower(value.Text); {
	case value.Kind == schema.Null || r.variables.usedIn(value.Text):
	case slices.Contains([]string{"true", "yes", "on", "y"}, word):
		return boolOf(true)
	case slices.Contains([]string{"false", "no", "off", "n"}, word):
		return boolOf(false)
	default:
		r.fail(n, "%.80q is not true or false", value.Text)
	}
	return value
}

func boolOf(on bool) schema.Value {
	return schema.Value{Kind: schema.Bool, Text: strconv.FormatBool(on)}
}

func number(n int) schema.Value { return schema.Value{Kind: schema.Number, Text: strconv.Itoa(n)} }

// record is a block or a map that is being built.
type record struct{ schema.Value }

func (s section) record() record {
	return record{schema.Value{Kind: schema.Record, At: lineOf(s.node)}}
}

// set leaves out a value that is null, or a record with nothing in it.
func (r *record) set(name string, value schema.Value) {
	if value.Kind != schema.Null && (value.Kind != schema.Record || len(value.Fields) > 0) {
		r.Value = r.With(name, value)
	}
}
