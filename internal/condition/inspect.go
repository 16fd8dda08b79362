package condition

import (
	"slices"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/parser"
)

// Read is a value that a condition takes from a part of the request in which a client may send a credential.
type Read struct {
	// Part is a dictionary, such as "headers".
	Part string
	// Name is empty if the condition computes the name, or reads the whole part.
	Name string
}

// Literal is a string that is written out in a condition.
type Literal struct {
	Value string
	// From and To bound the literal with its quotes, in runes.
	From, To int
}

// Term is one operand of a condition's "and", "or" and "not", such as headers.X == "y".
type Term struct {
	Reads []Read
	// Literals leaves out the names in lookups, and networks.
	Literals []Literal
	Tables   []TableName
}

// Terms takes a condition apart. Text that does not parse has no terms.
func Terms(text string) []Term {
	if text == "" {
		return nil
	}
	tree, err := parser.ParseWithConfig(text, conf.CreateNew())
	if err != nil {
		return nil
	}
	return termsOf(tree.Node)
}

func termsOf(node ast.Node) []Term {
	switch n := node.(type) {
	case *ast.BinaryNode:
		if slices.Contains([]string{"&&", "||", "and", "or"}, n.Operator) {
			return append(termsOf(n.Left), termsOf(n.Right)...)
		}
	case *ast.UnaryNode:
		return termsOf(n.Node)
	}
	var term Term
	var texts []*ast.StringNode
	notValues := map[ast.Node]bool{}
	ast.Walk(&node, visitor(func(node *ast.Node) {
		switch n := (*node).(type) {
		case *ast.StringNode:
			texts = append(texts, n)
		case *ast.IdentifierNode:
			if n.Value == "uri" || n.Value == "raw_query" {
				term.Reads = append(term.Reads, Read{Part: "query"})
			}
		case *ast.MemberNode:
			notValues[n.Property] = true
			term.addLookup(n)
		case *ast.CallNode:
			for i := 1; i < len(n.Arguments) && nameOf(n.Callee) == "in_cidr"; i++ {
				ast.Walk(&n.Arguments[i], visitor(func(network *ast.Node) { notValues[*network] = true }))
			}
		}
	}))
	for _, text := range texts {
		if !notValues[text] {
			term.Literals = append(term.Literals, Literal{text.Value, text.Location().From, text.Location().To})
		}
	}
	return []Term{term}
}

func (t *Term) addLookup(n *ast.MemberNode) {
	var name string
	if constant, ok := n.Property.(*ast.StringNode); ok {
		name = constant.Value
	}
	switch part := nameOf(n.Node); {
	case dictionaries[part].values != nil:
		t.Reads = append(t.Reads, Read{part, name})
	case part == "lists" || part == "maps":
		t.Tables = append(t.Tables, TableName{name, part == "maps"})
	}
}
