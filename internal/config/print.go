package config

import (
	"bytes"
	"cmp"
	"reflect"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclwrite"
	"github.com/zclconf/go-cty/cty"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Print returns objects as HCL, with a marker in place of each secret.
func Print(objects []policy.Object) []byte {
	blocks := make([]Block, len(objects))
	for i, object := range objects {
		blocks[i] = Block{Ref: policy.RefOf(object), Value: schema.Encode(object, schema.ForFile)}
	}
	return PrintBlocks(blocks, Quote)
}

// PrintBlocks returns the Value of each block as HCL. quote turns a string into an HCL expression.
func PrintBlocks(blocks []Block, quote func(text string) string) []byte {
	p := printer{quote: quote}
	for i, block := range blocks {
		if i > 0 {
			p.WriteByte('\n')
		}
		info := block.Ref.Kind.Info()
		head := cmp.Or(info.Block, string(info.Kind))
		if info.Type != "" {
			head += " " + Quote(info.Type)
		}
		p.block(head, block.Value, policy.StructOf(info))
	}
	return hclwrite.Format(p.Bytes())
}

// Quote returns text as an HCL string literal.
func Quote(text string) string {
	return string(hclwrite.TokensForValue(cty.StringVal(text)).Bytes())
}

type printer struct {
	bytes.Buffer
	quote func(string) string
}

func (p *printer) block(head string, record schema.Value, t reflect.Type) {
	for _, name := range labelsOf(t) {
		label, _ := record.Get(name)
		head += " " + Quote(label.Text)
		record = record.Without(name)
	}
	if len(record.Fields) == 0 {
		p.WriteString(head + " {}\n")
		return
	}
	p.WriteString(head + " {\n")
	specs := schema.Specs(t)
	for _, spec := range specs {
		if value, given := record.Get(spec.Name); given && spec.Block == "" {
			p.WriteString(spec.Name + " = " + p.expression(value) + "\n")
		}
	}
	for _, spec := range specs {
		switch value, given := record.Get(spec.Name); {
		case !given || spec.Block == "":
		case spec.Repeated:
			for _, item := range value.Items {
				p.block(spec.Block, item, spec.Type)
			}
		default:
			p.block(spec.Block, value, spec.Type)
		}
	}
	p.WriteString("}\n")
}

func (p *printer) expression(v schema.Value) string {
	var parts []string
	switch v.Kind {
	case schema.Null:
		return "null"
	case schema.Text:
		return p.quote(v.Text)
	case schema.List:
		for _, item := range v.Items {
			parts = append(parts, p.expression(item))
		}
		if fitsOneLine(parts) {
			return "[" + strings.Join(parts, ", ") + "]"
		}
		return "[\n" + strings.Join(parts, ",\n") + ",\n]"
	case schema.Record:
		for _, field := range v.Fields {
			parts = append(parts, Quote(field.Name)+" = "+p.expression(field.Value))
		}
		if fitsOneLine(parts) {
			return "{" + strings.Join(parts, ", ") + "}"
		}
		return "{\n" + strings.Join(parts, "\n") + "\n}"
	default:
		return v.Text
	}
}

func fitsOneLine(parts []string) bool {
	const width = 80
	return len(strings.Join(parts, ", ")) <= width && !slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(part, "\n") })
}
