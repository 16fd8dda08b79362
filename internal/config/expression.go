package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
	"github.com/zclconf/go-cty/cty/function"

	"github.com/authd-proxy/authd/internal/schema"
)

// field is the place that an expression fills.
type field struct {
	name string
	// t is the type of that place, which is an item's or an entry's inside a list or a map.
	t      reflect.Type
	inList bool
}

// expression evaluates lists and maps part by part, so that each part keeps its line.
func (r *reader) expression(e hcl.Expression, f field, depth int) schema.Value {
	at := new(e.Range())
	r.values++
	if depth > schema.MaxDepth {
		r.fail(at, "nested more than %d deep", schema.MaxDepth)
	}
	if depth > schema.MaxDepth || r.values > maxValues {
		return schema.Value{At: at}
	}
	if items, notList := hcl.ExprList(e); notList == nil {
		return schema.Value{Kind: schema.List, Items: r.items(items, f, depth), At: at}
	}
	if pairs, notMap := hcl.ExprMap(e); notMap == nil {
		return schema.Value{Kind: schema.Record, Fields: r.pairs(pairs, f, depth), At: at}
	}
	return r.evaluate(e, f, at)
}

func (r *reader) items(expressions []hcl.Expression, f field, depth int) (items []schema.Value) {
	for _, e := range expressions {
		item := r.expression(e, field{name: f.name, t: elementOf(f.t), inList: IsList(f.t)}, depth+1)
		if _, notList := hcl.ExprList(e); item.Kind == schema.List && notList != nil {
			// These are the entries of a file.
			items = append(items, item.Items...)
		} else {
			items = append(items, item)
		}
	}
	return items
}

func (r *reader) pairs(pairs []hcl.KeyValuePair, f field, depth int) (fields []schema.Field) {
	keys := map[string]*hcl.Range{}
	for _, pair := range pairs {
		key := r.evaluate(pair.Key, field{name: f.name, t: reflect.TypeFor[string]()}, new(pair.Key.Range()))
		if first := keys[key.Text]; first != nil {
			r.failDuplicate(fmt.Sprintf("key %.80q", key.Text), key.At, first)
		}
		keys[key.Text] = key.At
		value := r.expression(pair.Value, field{name: f.name, t: elementOf(f.t)}, depth+1)
		fields = append(fields, schema.Field{Name: key.Text, Value: value})
	}
	return fields
}

func (r *reader) evaluate(e hcl.Expression, f field, at *hcl.Range) schema.Value {
	r.reads = nil
	value, diagnostics := e.Value(r.context)
	r.placeholders.note(at)
	if diagnostics.HasErrors() {
		if diagnostics[0].Summary == "Variables not allowed" {
			diagnostics[0].Detail = `write text in double quotes, true and false in lower case, and a variable as env("NAME")`
		}
		r.diagnostics = append(r.diagnostics, diagnostics[0])
		return schema.Value{At: at}
	}
	r.checkNumber(e, f)
	result := fromCty(value, at)
	r.values += len(result.Items) + len(result.Fields)
	if result.Kind != schema.Text || len(r.reads) == 0 {
		return result
	}
	if raw := r.reads[len(r.reads)-1].Text; result.Text == cty.NormalizeString(raw) {
		// Undo cty's Unicode normalisation, which would change a secret's bytes.
		result.Text = raw
	} else if _, chooses := e.(*hclsyntax.ConditionalExpr); chooses {
		// The condition has dealt with an empty input.
		return result
	}
	return r.fromInputs(result, f)
}

func fromCty(v cty.Value, at *hcl.Range) schema.Value {
	value := schema.Value{At: at}
	switch t := v.Type(); {
	case v.IsNull() || !v.IsKnown():
	case t == cty.String:
		value.Kind = schema.Text
		value.Text = v.AsString()
	case t == cty.Bool:
		value.Kind = schema.Bool
		value.Text = strconv.FormatBool(v.True())
	case t == cty.Number:
		value.Kind = schema.Number
		value.Text = formatNumber(v)
	case t.IsObjectType() || t.IsMapType():
		value.Kind = schema.Record
		for key, element := range v.Elements() {
			value.Fields = append(value.Fields, schema.Field{Name: key.AsString(), Value: fromCty(element, at)})
		}
	default:
		value.Kind = schema.List
		for _, element := range v.Elements() {
			value.Items = append(value.Items, fromCty(element, at))
		}
	}
	return value
}

// formatNumber writes every digit, unless the exponent is so large that this would take too long.
func formatNumber(v cty.Value) string {
	const maxExponent = 1100
	exact := v.AsBigFloat()
	if exponent := exact.MantExp(nil); exact.IsInf() || exponent > maxExponent || exponent < -maxExponent {
		nearest, _ := exact.Float64()
		return strconv.FormatFloat(nearest, 'g', -1, 64)
	}
	return exact.Text('f', -1)
}

func (r *reader) functions(readFile func(string) ([]byte, error)) map[string]function.Function {
	return map[string]function.Function{
		"env": function.New(&function.Spec{
			Params:   []function.Parameter{{Name: "name", Type: cty.String}},
			VarParam: &function.Parameter{Name: "default", Type: cty.DynamicPseudoType},
			Type:     function.StaticReturnType(cty.String),
			Impl:     r.lookUpVariable,
		}),
		"file": function.New(&function.Spec{
			Params: []function.Parameter{{Name: "path", Type: cty.String}},
			Type:   function.StaticReturnType(cty.String),
			Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) {
				path := args[0].AsString()
				if !filepath.IsAbs(path) {
					path = filepath.Join(r.dir, path)
				}
				text, err := readFile(path)
				if r.placeholders != nil && errors.Is(err, fs.ErrNotExist) {
					return cty.StringVal(r.placeholders.standIn("file", args[0].AsString())), nil
				}
				// Editors and echo add a final newline, which is not part of the secret.
				input := Input{Name: path, Text: strings.TrimRight(string(text), "\r\n")}
				r.reads = append(r.reads, inputRead{Input: input, isFile: true})
				return cty.StringVal(input.Text), err
			},
		}),
	}
}

func (r *reader) lookUpVariable(args []cty.Value, _ cty.Type) (cty.Value, error) {
	name := args[0].AsString()
	value, set := os.LookupEnv(name)
	switch {
	case len(args) > 2:
		return cty.NilVal, errors.New("env takes a name and at most one default")
	case r.placeholders != nil && value == "" && len(args) == 1:
		// A pipeline that withholds a secret may still set its variable, to nothing.
		return cty.StringVal(r.placeholders.standIn("env", name)), nil
	case set:
		optional := len(args) == 2 && args[1].RawEquals(cty.StringVal(""))
		r.reads = append(r.reads, inputRead{Input: Input{Name: "the environment variable " + name, Text: value}, optional: optional})
		return cty.StringVal(value), nil
	case len(args) == 2:
		return convert.Convert(args[1], cty.String)
	default:
		return cty.NilVal, fmt.Errorf("the environment variable %s is not set, and no default is given", name)
	}
}
