package config

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	hcljson "github.com/hashicorp/hcl/v2/json"

	"github.com/authd-proxy/authd/internal/schema"
)

// These bound one top-level block. Nested loops multiply their work.
const (
	maxOperators = 1000
	maxLoops     = 2
)

// split yields the pieces of a file.
func split(path string, text []byte) iter.Seq[piece] {
	if !isJSON(path) {
		return splitNative(path, text, pieceTokens)
	}
	if line, fault := schema.CheckJSON(text); fault != nil {
		return slices.Values([]piece{faultyPiece(path, line, "this is not valid JSON: %v", fault)})
	}
	return splitJSON(path, text)
}

// parse checks the piece's complexity before it parses, because HCL's parsers recurse without a bound.
func parse(path string, p piece) (hcl.Body, hcl.Diagnostics) {
	if p.fault != nil {
		return nil, hcl.Diagnostics{p.fault}
	}
	start := hcl.Pos{Line: p.line, Column: 1}
	if isJSON(path) {
		if diagnostics := checkJSON(path, p.text, start); diagnostics != nil {
			return nil, diagnostics
		}
		file, diagnostics := hcljson.ParseWithStartPos(p.text, path, start)
		return file.Body, diagnostics
	}
	if diagnostics := checkNative(path, p.text, start); diagnostics.HasErrors() {
		return nil, diagnostics
	}
	file, diagnostics := hclsyntax.ParseConfig(p.text, path, start)
	if body, ok := file.Body.(*hclsyntax.Body); ok && !diagnostics.HasErrors() && bytes.Contains(p.text, []byte("for")) {
		diagnostics = checkLoops(body)
	}
	return file.Body, diagnostics
}

func checkJSON(path string, text []byte, start hcl.Pos) hcl.Diagnostics {
	// Each string is a template in the native syntax.
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
		template, _ := token.(string)
		if !strings.Contains(template, "{") {
			continue
		}
		if fault := checkTemplate(template); fault != nil {
			fault.Subject = &hcl.Range{Filename: path, Start: hcl.Pos{Line: start.Line + bytes.Count(text[:decoder.InputOffset()], newline)}}
			return hcl.Diagnostics{fault}
		}
	}
	return nil
}

// checkTemplate leaves syntax errors for the evaluation to report.
func checkTemplate(template string) *hcl.Diagnostic {
	tokens, _ := hclsyntax.LexTemplate([]byte(template), "", hcl.InitialPos)
	if fault := checkComplexity(tokens); fault != nil || !strings.Contains(template, "for") {
		return fault
	}
	if parsed, errs := hclsyntax.ParseTemplate([]byte(template), "", hcl.InitialPos); !errs.HasErrors() {
		if faults := checkLoops(parsed); len(faults) > 0 {
			return faults[0]
		}
	}
	return nil
}

func checkNative(path string, text []byte, start hcl.Pos) hcl.Diagnostics {
	tokens, diagnostics := hclsyntax.LexConfig(text, path, start)
	if fault := checkComplexity(tokens); fault != nil {
		return hcl.Diagnostics{fault}
	}
	return diagnostics
}

// hugeExponent marks a number that a template would take minutes to write out.
var hugeExponent = regexp.MustCompile(`[eE][+-]?0*[1-9]\d{3}`)

// checkComplexity refuses what would overflow the stack, or take very long to evaluate.
func checkComplexity(tokens hclsyntax.Tokens) *hcl.Diagnostic {
	var depth, operators, loops int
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
		case hclsyntax.TokenIdent:
			// The last token is always the end of the file.
			if string(tokens[i].Bytes) == "for" && tokens[i+1].Type != hclsyntax.TokenEqual {
				loops++
			}
		case hclsyntax.TokenNumberLit:
			if hugeExponent.Match(tokens[i].Bytes) {
				return diagnostic(&tokens[i].Range, "a number's exponent cannot have more than three digits")
			}
		case hclsyntax.TokenNewline:
			if depth == 0 {
				operators = 0
				loops = 0
			}
		}
		switch {
		case depth > schema.MaxDepth:
			return diagnostic(&tokens[i].Range, "nested more than %d deep", schema.MaxDepth)
		case operators > maxOperators:
			return diagnostic(&tokens[i].Range, "more than %d operators in one block", maxOperators)
		case loops > maxLoops:
			return diagnostic(&tokens[i].Range, "more than %d for expressions in one block", maxLoops)
		}
	}
	return nil
}

func diagnostic(at *hcl.Range, format string, args ...any) *hcl.Diagnostic {
	return &hcl.Diagnostic{Severity: hcl.DiagError, Summary: fmt.Sprintf(format, args...), Subject: at}
}
