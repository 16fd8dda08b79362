package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/hcl/v2"
	"github.com/zclconf/go-cty/cty"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// reader converts the HCL bodies of one file into schema values, guided by the tags of the target structs.
type reader struct {
	dir         string
	context     *hcl.EvalContext
	diagnostics hcl.Diagnostics
	objections  hcl.Diagnostics
	warnings    []string
	// text is the piece of the file that is being read.
	text []byte
	// inPolicy is false while node settings are read.
	inPolicy bool
	// reads holds the calls of env() and file() in the expression that is being evaluated.
	reads []inputRead
	// values counts the values that have been made, for maxValues.
	values int
	// placeholders is nil if a missing input is an error.
	placeholders *placeholders
}

func newReader(path string, readFile func(string) ([]byte, error)) *reader {
	dir := filepath.Dir(path)
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	r := &reader{dir: dir}
	r.context = &hcl.EvalContext{Functions: r.functions(readFile)}
	return r
}

func (r *reader) fail(at *hcl.Range, format string, args ...any) {
	r.diagnostics = append(r.diagnostics, diagnostic(at, format, args...))
}

func (r *reader) warn(at *hcl.Range, format string, args ...any) {
	if len(r.warnings) < maxErrors {
		r.warnings = append(r.warnings, printable(fmt.Sprintf("%s:%d: %s", at.Filename, at.Start.Line, fmt.Sprintf(format, args...))))
	}
}

func (r *reader) failDuplicate(what string, at, first *hcl.Range) {
	r.fail(at, "%s is given twice; the first is at %s:%d", what, first.Filename, first.Start.Line)
}

func labelsOf(t reflect.Type) []string {
	var labels []string
	for _, spec := range schema.Specs(t) {
		if spec.Label {
			labels = append(labels, spec.Name)
		}
	}
	return labels
}

// kindsOf returns the kinds that are written as this block.
func kindsOf(block string) (kinds []policy.KindInfo) {
	for _, info := range policy.Kinds() {
		if info.Block == block {
			kinds = append(kinds, info)
		}
	}
	return kinds
}

var policyHeaders = sync.OnceValue(func() []hcl.BlockHeaderSchema {
	var headers []hcl.BlockHeaderSchema
	for _, info := range policy.Kinds() {
		if info.Block == "" || kindsOf(info.Block)[0].Kind != info.Kind {
			continue
		}
		labels := labelsOf(policy.StructOf(info))
		if info.Type != "" {
			labels = append([]string{"type"}, labels...)
		}
		headers = append(headers, hcl.BlockHeaderSchema{Type: info.Block, LabelNames: labels})
	}
	return slices.Clip(headers)
})

// policyBlock reads a policy block. kinds are those that share its block type; if they have types, the first label
// chooses one.
func (r *reader) policyBlock(block *hcl.Block, kinds []policy.KindInfo) (policy.Kind, schema.Value) {
	if kinds[0].Type == "" {
		return kinds[0].Kind, r.block(block, policy.StructOf(kinds[0]))
	}
	var types []string
	for _, info := range kinds {
		if strings.EqualFold(info.Type, block.Labels[0]) {
			return info.Kind, r.block(block, policy.StructOf(info))
		}
		types = append(types, info.Type)
	}
	r.fail(&block.LabelRanges[0], "%.80q is not a type of %s, which are %s%s",
		block.Labels[0], block.Type, strings.Join(types, ", "), schema.Suggest(block.Labels[0], types))
	return "", schema.Value{}
}

func (r *reader) block(block *hcl.Block, t reflect.Type) schema.Value {
	// The ranges are copied, since a pointer into block would keep its whole syntax tree in memory.
	record := schema.Value{Kind: schema.Record, At: new(block.DefRange)}
	labels := labelsOf(t)
	r.values += 1 + len(labels)
	for i, name := range labels {
		at := len(block.Labels) - len(labels) + i
		label := schema.Value{Kind: schema.Text, Text: block.Labels[at], At: new(block.LabelRanges[at])}
		record.Fields = append(record.Fields, schema.Field{Name: name, Value: label})
		// HCL composes the accents of values, but not of labels. Composing these would rename stored objects.
		if cty.NormalizeString(label.Text) != label.Text {
			r.warn(label.At, "the name %.80q has decomposed accents, so the same name in a field does not match it; save the file in Unicode NFC", label.Text)
		}
	}
	specs := schema.Specs(t)
	r.fill(&record, r.content(block.Body, specs, nil), specs)
	return record
}

// content returns the parts of body that specs and headers name, and reports any other.
func (r *reader) content(body hcl.Body, specs []schema.Spec, headers []hcl.BlockHeaderSchema) *hcl.BodyContent {
	expected := hcl.BodySchema{Blocks: headers}
	for _, spec := range specs {
		if spec.Block != "" {
			expected.Blocks = append(expected.Blocks, hcl.BlockHeaderSchema{Type: spec.Block, LabelNames: labelsOf(spec.Type)})
		} else if !spec.Label {
			expected.Attributes = append(expected.Attributes, hcl.AttributeSchema{Name: spec.Name})
		}
	}
	content, diagnostics := body.Content(&expected)
	slices.SortStableFunc(diagnostics, func(a, b *hcl.Diagnostic) int { return offsetOf(a) - offsetOf(b) })
	for _, d := range diagnostics {
		suggest(d, &expected)
	}
	r.diagnostics = append(r.diagnostics, diagnostics...)
	return content
}

func offsetOf(d *hcl.Diagnostic) int {
	if d.Subject == nil {
		return 0
	}
	return d.Subject.Start.Byte
}

// suggest rewrites HCL's error for an unknown name. schema.Suggest finds the intended name in more cases than
// HCL does.
func suggest(d *hcl.Diagnostic, expected *hcl.BodySchema) {
	quoted := strings.Split(d.Detail, `"`)
	unknown := strings.HasPrefix(d.Summary, "Unsupported") || d.Summary == "Extraneous JSON object property"
	if !unknown || len(quoted) < 3 || strings.Contains(d.Detail, "Did you mean to") {
		return
	}
	var names []string
	for _, attribute := range expected.Attributes {
		names = append(names, attribute.Name)
	}
	for _, block := range expected.Blocks {
		names = append(names, block.Type)
	}
	d.Summary = fmt.Sprintf("unknown name %.80q%s", quoted[1], schema.Suggest(quoted[1], names))
	d.Detail = ""
}

// fill adds content to record, which may already hold other files' settings.
func (r *reader) fill(record *schema.Value, content *hcl.BodyContent, specs []schema.Spec) {
	for _, spec := range specs {
		if attribute := content.Attributes[spec.Name]; attribute != nil {
			value := schema.Anchor(r.expression(attribute.Expr, field{name: spec.Name, t: spec.Type}, 0), spec.Type, r.dir)
			r.set(record, spec.Name, value)
		}
		for _, block := range content.Blocks {
			switch {
			case block.Type != spec.Block:
			case spec.Repeated:
				r.push(record, spec, r.block(block, spec.Type))
			default:
				r.set(record, spec.Name, r.block(block, spec.Type))
			}
		}
	}
}

func (r *reader) set(record *schema.Value, name string, value schema.Value) {
	if first, given := record.Get(name); given {
		r.failDuplicate(name, value.At, first.At)
		return
	}
	record.Fields = append(record.Fields, schema.Field{Name: name, Value: value})
}

func (r *reader) push(record *schema.Value, spec schema.Spec, item schema.Value) {
	list, _ := record.Get(spec.Name)
	if name, named := item.Get("name"); named && slices.Contains(labelsOf(spec.Type), "name") {
		for _, earlier := range list.Items {
			if other, _ := earlier.Get("name"); other.Text == name.Text {
				r.failDuplicate(fmt.Sprintf("%s %q", spec.Block, name.Text), item.At, earlier.At)
			}
		}
	}
	*record = record.With(spec.Name, schema.Value{Kind: schema.List, Items: append(list.Items, item)})
}
