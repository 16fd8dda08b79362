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
	if err != nil {
		return nil
	}
	operands := namedPaths(tree.Node)
	if len(operands) == 0 {
		return nil
	}
	runes := []rune(text)
	// Replacing from the end leaves the positions of the others as they are.
	for _, operand := range slices.Backward(operands) {
		runes = slices.Replace(runes, operand.Location().From, operand.Location().To, []rune("trimSuffix(path,'/')")...)
	}
	program, err := Compile(string(runes), stage)
	if err != nil {
		// The longer text is over a bound.
		return nil
	}
	return program
}

// namedPaths returns, from left to right, the uses of path in tests that make the condition hold by naming a path.
func namedPaths(node ast.Node) []ast.Node {
	n, isBinary := node.(*ast.BinaryNode)
	switch {
	case !isBinary:
	case slices.Contains([]string{"&&", "||", "and", "or"}, n.Operator):
		return append(namedPaths(n.Left), namedPaths(n.Right)...)
	case slices.Contains([]string{"==", "in", "endsWith"}, n.Operator) && nameOf(n.Left) == "path":
		return []ast.Node{n.Left}
	case n.Operator == "==" && nameOf(n.Right) == "path":
		return []ast.Node{n.Right}
	}
	return nil
}
