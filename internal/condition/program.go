// Package condition compiles and runs the expressions of rules, routes and quotas. The language is
// expr-lang's, without the features whose running time cannot be bounded.
package condition

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"sync"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/checker"
	"github.com/expr-lang/expr/compiler"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/optimizer"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"

	"github.com/authd-proxy/authd/internal/feature"
)

// The bounds on an expression.
const (
	maxSize  = 4096
	maxNodes = 500
	// maxWork bounds one run. A byte read from the request costs 1, an iteration of a loop costs iterationCost,
	// and a regular expression costs its instructions times the bytes of its input. See also meter.
	maxWork       = 10_000_000
	iterationCost = 1000
	// maxMemory is in expr's own units, which grow with the lists and strings that a run builds.
	maxMemory = 100_000
)

// Stage is how far a request has come through the proxy. The variables of a stage are also available in every
// later one.
type Stage uint8

// The stages.
const (
	// Arrived provides what the client sent.
	Arrived Stage = iota
	// Identified adds the caller, if a built-in credential identified one.
	Identified
	// Authorised adds the route, and what its providers say about the caller.
	Authorised
	// Answered adds the response's status and headers.
	Answered
	// Refused adds authd's own error message.
	Refused
)

// Uses is what an expression or a template depends on.
type Uses struct {
	// Stage is the earliest at which it can run.
	Stage  Stage
	Tables []TableName
	Quotas []QuotaName
	// Need is the newest feature that is used.
	Need feature.Need
}

// Add merges other into u.
func (u *Uses) Add(other Uses) {
	u.Stage = max(u.Stage, other.Stage)
	u.Need = u.Need.Max(other.Need)
	u.Tables = append(u.Tables, other.Tables...)
	u.Quotas = append(u.Quotas, other.Quotas...)
}

// Program is a compiled expression. It is safe for concurrent use.
type Program struct {
	Uses
	code *vm.Program
	// compileErr is set, and code is nil, if a stored condition no longer compiles. Every run returns it.
	compileErr error
	// The compiled code refers to patterns, networks, Tables and Quotas by index, so their order must not change.
	patterns []pattern
	networks [][]netip.Prefix
	// pathTables holds the indexes of the Tables in which a path is looked up.
	pathTables []int
	// caseless returns the program to run if Input.FoldedPath is set. It is nil unless this is a condition that may read path.
	caseless func() *Program
}

// Compile compiles a condition that will run at stage.
func Compile(text string, stage Stage) (*Program, error) {
	return compileCondition(text, stage, variant{})
}

// A variant says how an expression's tree is changed before it is compiled. The bounds
// apply to the text as it was written, so every variant of a valid expression compiles.
type variant struct {
	caseless          bool
	withoutFinalSlash bool
}

func compileCondition(text string, stage Stage, form variant) (*Program, error) {
	p, result, err := compileFor(text, stage, form)
	if err == nil && result != reflect.TypeFor[bool]() {
		return nil, errors.New(`a condition must evaluate to true or false, as in "method == 'POST'"`)
	}
	if err == nil && strings.Contains(text, "path") {
		p.caseless = compileCaseless(text, stage, form)
	}
	return p, err
}

// Stored compiles a condition from the replicated policy, which was validated when it was written. It returns
// nil for empty text. If the text no longer compiles, the result fails on every run.
func Stored(text string) *Program {
	if text == "" {
		return nil
	}
	p, err := Compile(text, Refused)
	if err != nil {
		return &Program{compileErr: err}
	}
	return p
}

// builtins are those of expr that read no clock and do work in proportion to their input.
var builtins = []string{
	"all", "any", "none", "one", "count", "filter", "map", "len", "first", "last", "min", "max", "abs", "int", "float", "string",
	"lower", "upper", "trim", "trimPrefix", "trimSuffix", "hasPrefix", "hasSuffix", "split", "join", "replace", "indexOf", "lastIndexOf",
	"toBase64", "fromBase64",
}

func compile(text string, stage Stage) (*Program, reflect.Type, error) {
	return compileFor(text, stage, variant{})
}

func compileFor(text string, stage Stage, form variant) (*Program, reflect.Type, error) {
	if len(text) > maxSize {
		return nil, nil, fmt.Errorf("an expression cannot be longer than %d bytes; keep many values in a list", maxSize)
	}
	config := conf.CreateNew()
	expr.MaxNodes(maxNodes)(config)
	tree, err := parser.ParseWithConfig(text, config)
	if err != nil {
		return nil, nil, describe(err)
	}
	if form.withoutFinalSlash {
		dropFinalSlash(tree.Node)
	}
	if form.caseless {
		foldComparedText(&tree.Node)
	}
	l := linker{config: config, caseless: form.caseless, stage: stage, program: &Program{}}
	if err := l.link(&tree.Node); err != nil {
		return nil, nil, describe(err.Bind(tree.Source))
	}
	result, err := checker.Check(tree, config)
	if err == nil {
		meter(&tree.Node, config)
		err = optimizer.Optimize(&tree.Node, config)
	}
	if err == nil {
		l.program.code, err = compiler.Compile(tree, config)
	}
	if err != nil {
		return nil, nil, describe(err)
	}
	return l.program, result, nil
}

// describe formats an error from expr on one line, with its position.
func describe(err error) error {
	var located *file.Error
	switch {
	case !errors.As(err, &located):
		return err
	case located.Line > 1:
		return fmt.Errorf("%s (line %d, column %d)", located.Message, located.Line, located.Column+1)
	}
	return fmt.Errorf("%s (column %d)", located.Message, located.Column+1)
}

// run is the state of one evaluation.
type run struct {
	*Input
	program *Program
	work    int
	machine vm.VM
}

var (
	runs           = sync.Pool{New: func() any { return &run{machine: vm.VM{MemoryBudget: maxMemory}} }}
	errTooMuchWork = errors.New("the expression needs more work than one evaluation may do")
)

// charge adds to the work that the run has done, and fails once that exceeds maxWork.
func (r *run) charge(work int) error {
	r.work += work
	if r.work > maxWork {
		return errTooMuchWork
	}
	return nil
}

func (p *Program) evaluate(in *Input) (any, error) {
	if p.compileErr != nil {
		return nil, p.compileErr
	}
	r := runs.Get().(*run)
	r.Input = in
	r.program = p
	r.work = 0
	result, err := r.machine.Run(p.code, r)
	r.Input = nil
	runs.Put(r)
	if err != nil {
		return nil, redactError(err)
	}
	return result, nil
}

// redactError replaces the message of a runtime error from expr, which may quote a credential from the
// request.
func redactError(err error) error {
	var located *file.Error
	if !errors.As(err, &located) {
		return err
	}
	reason := "a value is not of the form that is needed"
	switch {
	case errors.Is(err, errTooMuchWork) || strings.HasPrefix(located.Message, "memory budget"):
		reason = errTooMuchWork.Error()
	case strings.Contains(located.Message, "out of range"):
		reason = "an index is out of range"
	}
	return describe(&file.Error{Message: reason, Line: located.Line, Column: located.Column})
}

// Holds evaluates a condition. A nil Program is always true. The error contains no data from the request.
func (p *Program) Holds(in *Input) (bool, error) {
	if p == nil {
		return true, nil
	}
	if in.FoldedPath != "" && p.caseless != nil {
		p = p.caseless()
	}
	result, err := p.evaluate(in)
	holds, isBool := result.(bool)
	if err == nil && !isBool {
		err = errors.New("the condition evaluated to neither true nor false")
	}
	return holds, err
}
