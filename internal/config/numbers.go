package config

import (
	"reflect"
	"regexp"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// looksNumeric also matches a date or a telephone number, which HCL reads as a subtraction.
var looksNumeric = regexp.MustCompile(`^[-+*/%0-9.eE ]+$`)

// checkNumber objects to an unquoted number in a field of text, unless it gives exactly the text that was typed:
// 007123 would become "7123", and 1.10 "1.1". The objection quotes neither, since the field may be a password.
func (r *reader) checkNumber(e hcl.Expression, f field) {
	// A socket's mode is read in octal, with or without its leading zero.
	if elementOf(f.t).Kind() != reflect.String || f.name == "socket_mode" {
		return
	}
	if call, isCall := e.(*hclsyntax.FunctionCallExpr); isCall && len(call.Args) == 2 {
		e = call.Args[1] // the default of env()
	}
	at := e.Range()
	typed := at.SliceBytes(r.text)
	if !looksNumeric.Match(typed) {
		return
	}
	if value, _ := e.Value(nil); value.Type() == cty.Number && value.IsKnown() && formatNumber(value) != string(typed) {
		r.object(&at, "%s: without quotes this is a number, which would not keep its spelling; put it in double quotes", f.name)
	}
}
