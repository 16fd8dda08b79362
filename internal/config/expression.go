package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
	"github.com/zclconf/go-cty/cty/function"

	"github.com/authd-proxy/authd/internal/schema"
)

// expression evaluates lists and maps part by part, so that each part keeps its line.
func (r *reader) expression(e hcl.Expression, depth int) schema.Value {
	at := e.Range()
	if depth > schema.MaxDepth {
		r.fail(&at, "nested more than %d deep", schema.MaxDepth)
		return schema.Value{At: &at}
	}
	if items, notList := hcl.ExprList(e); notList == nil {
		list := schema.Value{Kind: schema.List, At: &at}
		for _, item := range items {
			list.Items = append(list.Items, r.expression(item, depth+1))
		}
		return list
	}
	if pairs, notMap := hcl.ExprMap(e); notMap == nil {
		record := schema.Value{Kind: schema.Record, At: &at}
		keys := map[string]*hcl.Range{}
		for _, pair := range pairs {
			key := r.evaluate(pair.Key)
			if first := keys[key.Text]; first != nil {
				r.failDuplicate(fmt.Sprintf("key %.80q", key.Text), key.At, first)
			}
			keys[key.Text] = key.At
			record.Fields = append(record.Fields, schema.Field{Name: key.Text, Value: r.expression(pair.Value, depth+1)})
		}
		return record
	}
	return r.evaluate(e)
}

func (r *reader) evaluate(e hcl.Expression) schema.Value {
	at := e.Range()
	r.lastRawText = ""
	value, diagnostics := e.Value(r.context)
	if diagnostics.HasErrors() {
		if diagnostics[0].Summary == "Variables not allowed" {
			diagnostics[0].Detail = `write text in double quotes, true and false in lower case, and a variable as env("NAME")`
		}
		r.diagnostics = append(r.diagnostics, diagnostics[0])
		return schema.Value{At: &at}
	}
	result := fromCty(value, &at)
	if result.Kind == schema.Text && result.Text == cty.NormalizeString(r.lastRawText) {
		// Undo cty's Unicode normalisation, which would change a secret's bytes.
		result.Text = r.lastRawText
	}
	return result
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
				// Editors and echo add a final newline, which is not part of the secret.
				r.lastRawText = strings.TrimRight(string(text), "\r\n")
				return cty.StringVal(r.lastRawText), err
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
	case set:
		r.lastRawText = value
		return cty.StringVal(value), nil
	case len(args) == 2:
		return convert.Convert(args[1], cty.String)
	default:
		return cty.NilVal, fmt.Errorf("the environment variable %s is not set, and no default is given", name)
	}
}
