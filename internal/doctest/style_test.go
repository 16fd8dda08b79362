package doctest

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// TestStatementsHaveOneEffect holds the source to the two rules of "Contributing" that no linter checks.
func TestStatementsHaveOneEffect(t *testing.T) {
	positions := token.NewFileSet()
	for path, source := range filesUnder(t, root, ".go") {
		file, err := parser.ParseFile(positions, path, source, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		ast.Inspect(file, func(node ast.Node) bool {
			if fault := styleFault(node); fault != "" {
				t.Errorf("%s: %s", positions.Position(node.Pos()), fault)
			}
			return true
		})
	}
}

func styleFault(node ast.Node) string {
	const hiddenEffect = "put the effect on a line of its own, before the condition"
	switch node := node.(type) {
	case *ast.IfStmt:
		if hidesEffect(node.Init) {
			return hiddenEffect
		}
	case *ast.SwitchStmt:
		if hidesEffect(node.Init) {
			return hiddenEffect
		}
	case *ast.BinaryExpr:
		if node.Op == token.LOR && (isAnd(node.X) || isAnd(node.Y)) {
			return "put brackets round && inside ||"
		}
	}
	return ""
}

// hidesEffect reports whether the first half of a condition does more than
// declare variables, or set local ones from a call whose err or ok is tested.
func hidesEffect(init ast.Stmt) bool {
	assignment, assigns := init.(*ast.AssignStmt)
	if !assigns {
		return init != nil
	}
	if assignment.Tok == token.DEFINE {
		return false
	}
	var last string
	for _, target := range assignment.Lhs {
		variable, isVariable := target.(*ast.Ident)
		if !isVariable {
			return true
		}
		last = variable.Name
	}
	return len(assignment.Rhs) > 1 || (last != "err" && last != "ok")
}

func isAnd(e ast.Expr) bool {
	binary, ok := e.(*ast.BinaryExpr)
	return ok && binary.Op == token.LAND
}

func TestTheHardPackagesHaveAnOverview(t *testing.T) {
	for _, dir := range []string{"proxy", "cluster", "quota/internal/wire", "quota/internal/agent", "quota/internal/ledger"} {
		text, err := os.ReadFile(filepath.Join(root, dir, "doc.go"))
		testutil.Must(t, err)
		for _, section := range []string{"Terms", "Invariants", "Locks"} {
			if !strings.Contains(string(text), "// # "+section) {
				t.Errorf("%s/doc.go has no section %q", dir, section)
			}
		}
	}
}
