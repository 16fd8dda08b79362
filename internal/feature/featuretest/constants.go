package featuretest

import (
	"fmt"
	"go/ast"
	"go/constant"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

// AddConstants adds every constant of an integer type of the package under test, as "Type.Name=value".
// It finds them in the source, so that none can be left out.
func (c Catalog) AddConstants(test testing.TB, typeName string, levelOf func(value uint64) feature.Level) {
	test.Helper()
	scope := checkPackage(test).Scope()
	for _, name := range scope.Names() {
		declared, isConstant := scope.Lookup(name).(*types.Const)
		if isConstant && declared.Type() == scope.Lookup(typeName).Type() {
			value, _ := constant.Uint64Val(declared.Val())
			c[fmt.Sprintf("%s.%s=%d", typeName, name, value)] = levelOf(value)
		}
	}
}

// checkPackage type-checks the package in the working directory, without its imports.
func checkPackage(test testing.TB) *types.Package {
	paths, err := filepath.Glob("*.go")
	testutil.Must(test, err)
	positions := token.NewFileSet()
	var files []*ast.File
	for _, path := range paths {
		if !strings.HasSuffix(path, "_test.go") {
			file, err := parser.ParseFile(positions, path, nil, 0)
			testutil.Must(test, err)
			files = append(files, file)
		}
	}
	config := types.Config{IgnoreFuncBodies: true, Error: func(error) {}}
	checked, _ := config.Check("", positions, files, nil) // every import is an error
	return checked
}
