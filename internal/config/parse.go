package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	hcljson "github.com/hashicorp/hcl/v2/json"

	"github.com/authd-proxy/authd/internal/schema"
)

// maxOperators bounds the operators in one top-level block.
const maxOperators = 1000

// parse checks the text's shape first, because HCL's parsers recurse without a bound.
func parse(path string, text []byte) (hcl.Body, hcl.Diagnostics) {
	if isJSON(path) {
		if diagnostics := checkJSON(path, text); diagnostics != nil {
			return nil, diagnostics
		}
		file, diagnostics := hcljson.Parse(text, path)
		return file.Body, diagnostics
	}
	if diagnostics := checkNative(path, text); diagnostics.HasErrors() {
		return nil, diagnostics
	}
	file, diagnostics := hclsyntax.ParseConfig(text, path, hcl.InitialPos)
	return file.Body, diagnostics
}

func checkJSON(path string, text []byte) hcl.Diagnostics {
	var syntax *json.SyntaxError
	if !errors.As(json.Unmarshal(text, new(json.RawMessage)), &syntax) {
		return nil
	}
	offset := max(0, int(syntax.Offset)-1)
	start := hcl.Pos{Line: 1 + bytes.Count(text[:offset], []byte("\n")), Byte: offset}
	return hcl.Diagnostics{diagnostic(&hcl.Range{Filename: path, Start: start}, "this is not valid JSON: %v", syntax)}
}

func checkNative(path string, text []byte) hcl.Diagnostics {
	tokens, diagnostics := hclsyntax.LexConfig(text, path, hcl.InitialPos)
	var depth, operators int
	for i := range tokens {
		switch tokens[i].Type {
		case hclsyntax.TokenOBrace, hclsyntax.TokenOBrack, hclsyntax.TokenOParen, hclsyntax.TokenTemplateInterp:
			depth++
		case hclsyntax.TokenTemplateControl:
			depth++
			operators++
		case hclsyntax.TokenCBrace, hclsyntax.TokenCBrack, hclsyntax.TokenCParen, hclsyntax.TokenTemplateSeqEnd:
			depth = max(0, depth-1)
		case hclsyntax.TokenBang, hclsyntax.TokenMinus, hclsyntax.TokenPlus, hclsyntax.TokenStar, hclsyntax.TokenSlash,
			hclsyntax.TokenPercent, hclsyntax.TokenQuestion, hclsyntax.TokenAnd, hclsyntax.TokenOr, hclsyntax.TokenDot,
			hclsyntax.TokenEqualOp, hclsyntax.TokenNotEqual, hclsyntax.TokenLessThan, hclsyntax.TokenLessThanEq,
			hclsyntax.TokenGreaterThan, hclsyntax.TokenGreaterThanEq:
			operators++
		case hclsyntax.TokenNewline:
			if depth == 0 {
				operators = 0
			}
		}
		switch {
		case depth > schema.MaxDepth:
			return hcl.Diagnostics{diagnostic(&tokens[i].Range, "nested more than %d deep", schema.MaxDepth)}
		case operators > maxOperators:
			return hcl.Diagnostics{diagnostic(&tokens[i].Range, "more than %d operators in one block", maxOperators)}
		}
	}
	return diagnostics
}

func diagnostic(at *hcl.Range, format string, args ...any) *hcl.Diagnostic {
	return &hcl.Diagnostic{Severity: hcl.DiagError, Summary: fmt.Sprintf(format, args...), Subject: at}
}
