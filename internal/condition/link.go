package condition

import (
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/schema"
)

// linker rewrites an expression's syntax tree, replacing each variable and lookup with a call of a typed
// function. A run therefore reads only the parts of the request that it uses, and each read counts towards
// maxWork.
type linker struct {
	config  *conf.Config
	stage   Stage
	program *Program
	// caseless links path to Input.FoldedPath.
	caseless bool
	// generated holds the nodes that the linker added, so that linkName does not take them for the user's
	// variables.
	generated map[ast.Node]bool
	// lookups maps each generated call that reads a dictionary to that dictionary's name, for useAllValues.
	lookups map[ast.Node]string
	// err is the first error found.
	err *file.Error
}

type visitor func(*ast.Node)

func (v visitor) Visit(node *ast.Node) { v(node) }

func (l *linker) link(root *ast.Node) *file.Error {
	l.generated = map[ast.Node]bool{}
	l.lookups = map[ast.Node]string{}
	// Walk visits a name before the expression that contains it, such as headers in headers["x"]. So link the
	// compound expressions first, and the remaining names in a second walk.
	ast.Walk(root, visitor(l.linkCompound))
	ast.Walk(root, visitor(l.linkName))
	return l.err
}

func (l *linker) fail(at ast.Node, format string, args ...any) {
	if l.err == nil {
		l.err = &file.Error{Location: at.Location(), Message: fmt.Sprintf(format, args...)}
	}
}

func (l *linker) linkCompound(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.MemberNode:
		l.linkMember(node, n)
	case *ast.BinaryNode:
		switch n.Operator {
		case "in":
			l.linkIn(node, n)
		case "matches":
			l.linkMatches(node, n)
		}
	case *ast.CallNode:
		l.linkCall(node, n)
	case *ast.BuiltinNode:
		if !slices.Contains(builtins, n.Name) {
			l.fail(n, "the function %s is not available", n.Name)
		} else if len(n.Arguments) == 2 && is[*ast.PredicateNode](n.Arguments[1]) {
			l.useAllValues(&n.Arguments[0])
		}
	case *ast.PredicateNode:
		chargeIteration := n.Node
		replace(l, &chargeIteration, "a loop", func(r *run, _ []any) (bool, error) { return true, r.charge(iterationCost) })
		ast.Patch(&n.Node, &ast.SequenceNode{Nodes: []ast.Node{chargeIteration, n.Node}})
	case *ast.VariableDeclaratorNode:
		// With let, a value could be charged once and then processed in every iteration of a loop, which would escape
		// maxWork.
		l.fail(n, "let is not available")
	}
}

func is[T ast.Node](node ast.Node) bool {
	_, ok := node.(T)
	return ok
}

// replace replaces node with a call of do. Each of args is an index from lastIndex, which do receives as an
// int, or an expression that gives a string.
func replace[T any](l *linker, node *ast.Node, name string, do func(*run, []any) (T, error), args ...ast.Node) {
	types := []reflect.Type{reflect.TypeFor[any]()}
	for _, arg := range args {
		if l.generated[arg] {
			types = append(types, reflect.TypeFor[int]())
		} else {
			types = append(types, reflect.TypeFor[string]())
		}
	}
	l.config.Functions[name] = &builtin.Function{
		Name:  name,
		Types: []reflect.Type{reflect.FuncOf(types, []reflect.Type{reflect.TypeFor[T]()}, false)},
		Func:  func(values ...any) (any, error) { return do(values[0].(*run), values[1:]) },
	}
	callee := &ast.IdentifierNode{Value: name}
	env := &ast.IdentifierNode{Value: "$env"}
	l.generated[callee] = true
	l.generated[env] = true
	ast.Patch(node, &ast.CallNode{Callee: callee, Arguments: append([]ast.Node{env}, args...)})
}

// lastIndex returns an integer argument for replace: the index of the last of items.
func lastIndex[T any](l *linker, items []T) ast.Node {
	node := &ast.IntegerNode{Value: len(items) - 1}
	l.generated[node] = true
	return node
}

func nameOf(node ast.Node) string {
	if identifier, ok := node.(*ast.IdentifierNode); ok {
		return identifier.Value
	}
	return ""
}

func (l *linker) linkName(node *ast.Node) {
	switch name := nameOf(*node); {
	case name == "" || l.generated[*node]:
	case dictionaries[name].values != nil:
		l.fail(*node, `%s needs a name, as in %[1]s["name"] or "name" in %[1]s`, name)
	case name == "lists" || name == "maps":
		l.fail(*node, `name a list or a map outright, as in address in lists["banned"] or maps["tiers"][user]`)
	case namesQuotas(name):
		l.fail(*node, "%s", quotaExample)
	case name == "tls" || name == "cert":
		l.fail(*node, "name a field, as in tls.enabled or cert.common_name")
	default:
		l.linkVariable(node, name)
	}
}

func (l *linker) linkVariable(node *ast.Node, name string) {
	v, found := variables[name]
	if !found {
		names := slices.Concat(slices.Sorted(maps.Keys(variables)), slices.Sorted(maps.Keys(dictionaries)))
		l.fail(*node, "there is no variable %.80q%s", name, schema.Suggest(name, names))
		return
	}
	if l.caseless && name == "path" {
		v = foldedPath
	}
	l.requireStage(*node, name, v.stage)
	l.program.Need = l.program.Need.Max(feature.Need{Level: v.level, Feature: "the variable " + name})
	v.link(l, node, name)
}

// requireStage records that the program cannot run before stage, and fails if it is being compiled for an
// earlier one.
func (l *linker) requireStage(at ast.Node, name string, stage Stage) {
	l.program.Stage = max(l.program.Stage, stage)
	switch {
	case stage <= l.stage:
	case stage == Answered:
		l.fail(at, `%s is known only to a rule with phase = "response"`, name)
	case stage == Refused:
		l.fail(at, "%s is known only to an error page", name)
	default:
		l.fail(at, "%s is not known yet when this is decided", name)
	}
}

func (l *linker) linkMember(node *ast.Node, n *ast.MemberNode) {
	name := nameOf(n.Node)
	field, constant := n.Property.(*ast.StringNode)
	if d, found := dictionaries[name]; found {
		l.requireStage(n.Node, name, d.stage)
		replace(l, node, name+"[]", func(r *run, args []any) (string, error) {
			values, err := d.read(r, args[0].(string))
			if d.separator == "" {
				values = values[:min(1, len(values))]
			}
			return strings.Join(values, d.separator), err
		}, n.Property)
		l.lookups[*node] = name
	} else if constant && (name == "tls" || name == "cert") {
		l.linkVariable(node, name+"."+field.Value)
	} else if quota, found := quotaNamedBy(n.Node); found && constant {
		l.linkQuota(node, quota, field.Value)
	} else if table, found := l.table(n.Node); found && table.IsMap {
		l.noteKey(n.Property)
		replace(l, node, "maps[]", func(r *run, args []any) (string, error) {
			value, _ := r.lookUp(args)
			return value, nil
		}, lastIndex(l, l.program.Tables), n.Property)
	} else if found {
		l.fail(n, `a list has no values; write "x in lists[%q]"`, table.Name)
	}
}

// table checks whether node names a list or a map, and if so appends it to the program's Tables.
func (l *linker) table(node ast.Node) (TableName, bool) {
	member, ok := node.(*ast.MemberNode)
	if !ok {
		return TableName{}, false
	}
	kind := nameOf(member.Node)
	name, constant := member.Property.(*ast.StringNode)
	if !constant || (kind != "lists" && kind != "maps") {
		return TableName{}, false
	}
	table := TableName{name.Value, kind == "maps"}
	l.program.Tables = append(l.program.Tables, table)
	return table, true
}

func (r *run) lookUp(args []any) (string, bool) {
	index := args[0].(int)
	key := args[1].(string)
	table := r.Tables[r.program.Tables[index]]
	if r.FoldedPath != "" && slices.Contains(r.program.pathTables, index) {
		return table.folded().Find(pathcase.Fold(key))
	}
	return table.Find(key)
}

func (l *linker) linkIn(node *ast.Node, n *ast.BinaryNode) {
	name := nameOf(n.Right)
	if d, found := dictionaries[name]; found {
		l.requireStage(n.Right, name, d.stage)
		replace(l, node, "in "+name, func(r *run, args []any) (bool, error) {
			values, err := d.read(r, args[0].(string))
			return len(values) > 0, err
		}, n.Left)
	} else if _, found := l.table(n.Right); found {
		l.noteKey(n.Left)
		replace(l, node, "in lists", func(r *run, args []any) (bool, error) {
			_, listed := r.lookUp(args)
			return listed, nil
		}, lastIndex(l, l.program.Tables), n.Left)
	} else {
		l.useAllValues(&n.Right)
	}
}

// useAllValues is called where a list is expected. If node is a lookup such as headers["x"], it makes that
// return every value, instead of one string.
func (l *linker) useAllValues(node *ast.Node) {
	if name, found := l.lookups[*node]; found {
		d := dictionaries[name]
		replace(l, node, "each of "+name, func(r *run, args []any) ([]string, error) {
			return d.read(r, args[0].(string))
		}, (*node).(*ast.CallNode).Arguments[1])
	}
}

// pattern is a compiled regular expression. cost is its number of instructions, which bounds the work for each
// byte of input.
type pattern struct {
	*regexp.Regexp
	cost int
}

func (l *linker) linkMatches(node *ast.Node, n *ast.BinaryNode) {
	const maxInstructions = 5000
	text, constant := n.Right.(*ast.StringNode)
	if !constant {
		l.fail(n, "a regular expression must be written out, in quotes")
		return
	}
	compiled, err := regexp.Compile(text.Value)
	if err != nil {
		l.fail(text, "%v", err)
		return
	}
	// Neither can fail, since regexp has just done the same.
	parsed, _ := syntax.Parse(text.Value, syntax.Perl)
	code, _ := syntax.Compile(parsed.Simplify())
	if len(code.Inst) > maxInstructions {
		l.fail(text, "this regular expression is too large")
	}
	l.program.patterns = append(l.program.patterns, pattern{compiled, len(code.Inst)})
	replace(l, node, "matches", func(r *run, args []any) (bool, error) {
		p := r.program.patterns[args[0].(int)]
		subject := args[1].(string)
		if err := r.charge(p.cost * len(subject)); err != nil {
			return false, err
		}
		return p.MatchString(subject), nil
	}, lastIndex(l, l.program.patterns), n.Left)
}

func (l *linker) linkCall(node *ast.Node, n *ast.CallNode) {
	switch name := nameOf(n.Callee); {
	case name == "in_cidr" && len(n.Arguments) > 1:
		l.linkCIDR(node, n.Arguments[0], n.Arguments[1:])
	case name == "in_cidr":
		l.fail(n, `in_cidr takes an address and networks, as in in_cidr(address, "10.0.0.0/8")`)
	case name == "url_encode" && len(n.Arguments) == 1:
		replace(l, node, name, func(r *run, args []any) (string, error) {
			encoded := url.QueryEscape(args[0].(string))
			return encoded, r.charge(len(encoded))
		}, n.Arguments[0])
	case name == "url_encode":
		l.fail(n, "url_encode takes one argument")
	default:
		l.fail(n, "there is no function %.80q%s", name, schema.Suggest(name, append([]string{"in_cidr", "url_encode"}, builtins...)))
	}
}

func (l *linker) linkCIDR(node *ast.Node, subject ast.Node, blocks []ast.Node) {
	if array, ok := blocks[0].(*ast.ArrayNode); ok && len(blocks) == 1 {
		blocks = array.Nodes
	}
	var networks []netip.Prefix
	for _, block := range blocks {
		var network schema.Network
		if text, constant := block.(*ast.StringNode); !constant {
			l.fail(block, "a network must be written out, in quotes")
		} else if err := network.Parse(text.Value); err != nil {
			l.fail(block, "%v", err)
		}
		networks = append(networks, network.Prefix)
	}
	l.program.networks = append(l.program.networks, networks)
	replace(l, node, "in_cidr", func(r *run, args []any) (bool, error) {
		address := parseAddress(args[1].(string))
		return slices.ContainsFunc(r.program.networks[args[0].(int)], func(p netip.Prefix) bool { return p.Contains(address) }), nil
	}, lastIndex(l, l.program.networks), subject)
}

// parseAddress returns the zero Addr, which lies in no network, for text that is not an address.
func parseAddress(text string) netip.Addr {
	address, _ := netip.ParseAddr(text)
	return address.Unmap().WithZone("")
}
