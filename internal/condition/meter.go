package condition

import (
	"reflect"
	"slices"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"
	"github.com/expr-lang/expr/conf"
)

const (
	// itemCost is what each item of a list or an object adds to its size.
	itemCost = 16
	// printCost is the work for each unit of a list or an object that string() prints. It keeps the text under 1 MB.
	printCost = 10
)

// meters are the functions that meter puts around a value. Each returns the work that using the value costs.
var meters = map[string]func(value any) int{
	"use": func(value any) int { return deepSize(value, maxWork) },
	"print": func(value any) int {
		if text, ok := value.(string); ok {
			return len(text)
		}
		return printCost * deepSize(value, maxWork/printCost)
	},
	// trim may search its whole set of characters for each character that it removes. Its input is at most
	// maxWork, so this bounds the set at some thousands of bytes.
	"trim by": func(value any) int {
		size := deepSize(value, maxSize)
		return size * size
	},
}

// meter makes a run pay for a value, by its size, each time that it passes the value to a function or reads it as
// "#". expr counts a list that holds one value ten times as ten items, so nested loops could otherwise build a value
// whose printing or comparing takes exponential work. meter runs after the type check, whose findings it keeps.
func meter(root *ast.Node, config *conf.Config) {
	for name, cost := range meters {
		config.Functions[name] = &builtin.Function{Name: name, Func: func(args ...any) (any, error) {
			return args[1], args[0].(*run).charge(cost(args[1]))
		}}
	}
	ast.Walk(root, visitor(func(node *ast.Node) {
		switch n := (*node).(type) {
		case *ast.PointerNode:
			wrap(node, "use")
		case *ast.BuiltinNode:
			meterArguments(n)
		}
	}))
}

func meterArguments(call *ast.BuiltinNode) {
	isLoop := slices.ContainsFunc(call.Arguments, is[*ast.PredicateNode])
	if isLoop || slices.Contains([]string{"len", "first", "last"}, call.Name) {
		return
	}
	for i := range call.Arguments {
		switch {
		case call.Name == "string":
			wrap(&call.Arguments[i], "print")
		case call.Name == "trim" && i == 1:
			wrap(&call.Arguments[i], "trim by")
		default:
			wrap(&call.Arguments[i], "use")
		}
	}
}

func wrap(node *ast.Node, meter string) {
	call := &ast.CallNode{Callee: &ast.IdentifierNode{Value: meter}, Arguments: []ast.Node{&ast.IdentifierNode{Value: "$env"}, *node}}
	call.SetNature(*(*node).Nature())
	ast.Patch(node, call)
}

// deepSize returns the size of value, counting a part as often as it occurs. It stops once the size exceeds enough.
func deepSize(value any, enough int) (size int) {
	switch v := value.(type) {
	case string:
		return len(v)
	case []string:
		return itemCost*len(v) + sizeOf(v)
	case []any:
		for i := 0; i < len(v) && size <= enough; i++ {
			size += itemCost + deepSize(v[i], enough-size)
		}
	case map[string]any:
		for key, item := range v {
			if size <= enough {
				size += itemCost + len(key) + deepSize(item, enough-size)
			}
		}
	default:
		if list := reflect.ValueOf(value); list.Kind() == reflect.Slice {
			return itemCost * list.Len()
		}
	}
	return size
}
