package condition

import (
	"maps"
	"slices"
	"sync"

	"github.com/expr-lang/expr/ast"

	"github.com/authd-proxy/authd/internal/pathcase"
)

// With path_case = "insensitive", a condition that reads path runs as a second program. In that one,
// path is Input.FoldedPath, and the text that path is compared with has been folded too.

var foldedPath = newVariable(Arrived, func(in *Input) string { return in.FoldedPath })

// readsPath reports whether the value of node is worked out from the variable path.
func readsPath(node ast.Node) (found bool) {
	ast.Walk(&node, visitor(func(n *ast.Node) { found = found || nameOf(*n) == "path" }))
	return found
}

// isPartOfPath reports whether node is path, or text or a list that was cut from it. A map's value for a path is not.
func isPartOfPath(node ast.Node) bool {
	switch n := node.(type) {
	case *ast.BuiltinNode:
		return len(n.Arguments) > 0 && isPartOfPath(n.Arguments[0])
	case *ast.MemberNode:
		return isPartOfPath(n.Node)
	case *ast.SliceNode:
		return isPartOfPath(n.Node)
	case *ast.BinaryNode:
		return n.Operator == "+" && (isPartOfPath(n.Left) || isPartOfPath(n.Right))
	}
	return nameOf(node) == "path"
}

// compileCaseless returns a function that compiles the second program of a valid condition when it is first needed.
func compileCaseless(text string, stage Stage, form variant) func() *Program {
	form.caseless = true
	return sync.OnceValue(func() *Program {
		p, _, err := compileFor(text, stage, form)
		if err != nil {
			return &Program{compileErr: err}
		}
		return p
	})
}

// foldComparedText folds the text in an expression that is compared with the path.
func foldComparedText(root *ast.Node) {
	ast.Walk(root, visitor(func(node *ast.Node) { foldOperands(*node, isPartOfPath) }))
}

func foldOperands(node ast.Node, isPath func(ast.Node) bool) {
	switch n := node.(type) {
	case *ast.BinaryNode:
		if pattern, constant := n.Right.(*ast.StringNode); constant && n.Operator == "matches" && isPath(n.Left) {
			pattern.Value = "(?i)" + pattern.Value
		} else if isPath(n.Left) || isPath(n.Right) {
			foldText(n.Left)
			foldText(n.Right)
		}
	case *ast.BuiltinNode:
		if slices.ContainsFunc(n.Arguments, isPath) {
			foldArguments(n)
		} else if len(n.Arguments) == 2 && is[*ast.PredicateNode](n.Arguments[1]) && readsPath(n.Arguments[1]) {
			// As in any(["/A", "/B"], path startsWith #).
			foldText(n.Arguments[0])
		}
	}
}

// foldArguments folds the arguments of a function that is applied to the path.
func foldArguments(call *ast.BuiltinNode) {
	if call.Name == "upper" {
		// What the result is compared with has been folded.
		call.Name = "lower"
	}
	for _, argument := range call.Arguments {
		foldText(argument)
		if is[*ast.PredicateNode](argument) {
			// As in any(split(path, "/"), # == "Admin").
			ast.Walk(&argument, visitor(func(node *ast.Node) { foldOperands(*node, is[*ast.PointerNode]) }))
		}
	}
}

func foldText(node ast.Node) {
	switch n := node.(type) {
	case *ast.StringNode:
		n.Value = pathcase.Fold(n.Value)
	case *ast.ArrayNode:
		for _, item := range n.Nodes {
			foldText(item)
		}
	}
}

// noteKey records whether key, which is looked up in the last of the program's Tables, is a path.
func (l *linker) noteKey(key ast.Node) {
	if isPartOfPath(key) {
		l.program.pathTables = append(l.program.pathTables, len(l.program.Tables)-1)
	}
}

// withFoldedKeys returns a copy of the table in which to find folded paths. If two keys differ only in
// case, the one that sorts last gives the value.
func (t *Table) withFoldedKeys() *Table {
	if t.matching == IP {
		return t
	}
	return NewTable(t.matching, len(t.texts), func(yield func(string, string) bool) {
		for _, key := range slices.Sorted(maps.Keys(t.texts)) {
			if !yield(pathcase.Fold(key), t.texts[key]) {
				return
			}
		}
	})
}
