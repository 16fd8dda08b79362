// Package health collects what is wrong with one node. Any part of the node
// registers checks on the node's Board, and sets each as its condition changes.
// sys/health, the CLI, the console and the metrics all read that one Board.
package health

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
)

// Severity is what a failing check does to the node.
type Severity uint8

const (
	// Warning is only reported.
	Warning Severity = iota
	// Unhealthy also makes sys/health answer 503, so that a load balancer takes
	// the node out. Requests that still arrive are served.
	Unhealthy
	// Fatal also makes the listeners refuse every request.
	Fatal
)

// Board is the checks of one node. It is safe for concurrent use.
type Board struct {
	logger hclog.Logger
	// fatal counts the failing Fatal checks. Every request reads it, so it needs no lock.
	fatal atomic.Int32

	mu     sync.Mutex // guards checks, and the problem of each
	checks []*Check
}

// NewBoard returns a Board that logs each check that starts or stops failing. logger may be nil.
func NewBoard(logger hclog.Logger) *Board {
	if logger == nil {
		logger = hclog.NewNullLogger()
	}
	return &Board{logger: logger}
}

// Check is one condition that a node watches. It starts out passing.
type Check struct {
	board  *Board
	result Result
}

// Result is the state of one check.
type Result struct {
	// Name is a metric's label, so it never changes once it is released.
	Name     string
	Severity Severity
	// Problem tells an operator what is wrong. It is empty while the check passes.
	Problem string
}

// Register returns the check with this name, which it adds if there is none.
func (b *Board) Register(name string, severity Severity) *Check {
	b.mu.Lock()
	defer b.mu.Unlock()
	at, found := slices.BinarySearchFunc(b.checks, name, func(c *Check, name string) int { return strings.Compare(c.result.Name, name) })
	if !found {
		b.checks = slices.Insert(b.checks, at, &Check{board: b, result: Result{Name: name, Severity: severity}})
	}
	return b.checks[at]
}

// Set makes the check fail with a problem, or pass if problem is empty.
func (c *Check) Set(problem string) {
	b := c.board
	b.mu.Lock()
	wasFailing := c.result.Problem != ""
	failing := problem != ""
	c.result.Problem = problem
	if c.result.Severity == Fatal && failing != wasFailing {
		if failing {
			b.fatal.Add(1)
		} else {
			b.fatal.Add(-1)
		}
	}
	b.mu.Unlock()
	switch {
	case failing && !wasFailing:
		b.logger.Warn("health check failed", "check", c.result.Name, "problem", problem)
	case wasFailing && !failing:
		b.logger.Info("health check recovered", "check", c.result.Name)
	}
}

// Results returns the state of every check, by name.
func (b *Board) Results() []Result {
	b.mu.Lock()
	defer b.mu.Unlock()
	results := make([]Result, len(b.checks))
	for i, c := range b.checks {
		results[i] = c.result
	}
	return results
}

// Problems returns the problem of each failing check that has at least this severity.
func (b *Board) Problems(atLeast Severity) (problems []string) {
	for _, r := range b.Results() {
		if r.Problem != "" && r.Severity >= atLeast {
			problems = append(problems, r.Problem)
		}
	}
	return problems
}

// MayServe reports whether no Fatal check is failing.
func (b *Board) MayServe() bool { return b.fatal.Load() == 0 }
