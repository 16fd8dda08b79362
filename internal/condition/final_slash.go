package condition

import (
	"slices"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/parser"
)

// WithoutFinalSlash returns a form of a valid condition in which the tests that name a path, such as
// path == "/debug", see it without its final slash. It returns nil if the condition has no such test.
//
// Negated tests and regular expressions are left alone: they may be written to tell "/docs/" from "/docs".
func WithoutFinalSlash(text string, stage Stage) *Program {
	tree, err := parser.ParseWithConfig(text, conf.CreateNew())
	if err != nil || len(namedPaths(tree.Node)) == 0 {
		return nil
	}
	program, err := compileCondition(text, stage, variant{withoutFinalSlash: true})
	if err != nil {
		return &Program{compileErr: err}
	}
	return program
}

// dropFinalSlash replaces each of a condition's namedPaths with trimSuffix(path, "/").
func dropFinalSlash(root ast.Node) {
	for _, operand := range namedPaths(root) {
		ast.Patch(operand, &ast.BuiltinNode{Name: "trimSuffix", Arguments: []ast.Node{*operand, &ast.StringNode{Value: "/"}}})
	}
}

// namedPaths returns the uses of path in tests that make the condition hold by naming a path.
func namedPaths(node ast.Node) []*ast.Node {
	n, isBinary := node.(*ast.BinaryNode)
	switch {
	case !isBinary:
	case slices.Contains([]string{"&&", "||", "and", "or"}, n.Operator):
		return append(namedPaths(n.Left), namedPaths(n.Right)...)
	case slices.Contains([]string{"==", "in", "endsWith"}, n.Operator) && nameOf(n.Left) == "path":
		return []*ast.Node{&n.Left}
	case n.Operator == "==" && nameOf(n.Right) == "path":
		return []*ast.Node{&n.Right}
	}
	return nil
}
