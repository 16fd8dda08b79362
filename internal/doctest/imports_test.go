package doctest

import (
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// layers is the order that the contributors' page gives. A part may import itself and earlier layers.
var layers = [][]string{
	{"quota"},
	{"internal/policy"},
	{"cluster", "proxy", "internal/config"},
	{"command"},
}

func partOf(path string) (part string, layer int) {
	for layer, parts := range layers {
		if at := slices.IndexFunc(parts, func(part string) bool { return strings.HasPrefix(path+"/", part+"/") }); at >= 0 {
			return parts[at], layer
		}
	}
	return "", -1
}

// importsUnder returns the packages of this module that each Go file in a directory tree imports.
func importsUnder(t *testing.T, dir string) map[string][]string {
	t.Helper()
	const module = `"github.com/authd-proxy/authd/`
	imports := map[string][]string{}
	for path, source := range filesUnder(t, filepath.Join(root, dir), ".go") {
		file, err := parser.ParseFile(token.NewFileSet(), path, source, parser.ImportsOnly)
		if err != nil {
			t.Fatal(err)
		}
		for _, spec := range file.Imports {
			if imported, ours := strings.CutPrefix(strings.TrimSuffix(spec.Path.Value, `"`), module); ours {
				imports[path] = append(imports[path], imported)
			}
		}
	}
	return imports
}

func TestImportsRunOneWay(t *testing.T) {
	for _, part := range slices.Concat(layers...) {
		_, layer := partOf(part)
		for path, imports := range importsUnder(t, part) {
			for _, imported := range imports {
				if other, itsLayer := partOf(imported); other != part && itsLayer >= layer && !strings.HasSuffix(path, "_test.go") {
					t.Errorf("%s imports %s", path, imported)
				}
			}
		}
	}
}

func TestInternalImportsNothingThatStandsOnIt(t *testing.T) {
	for path, imports := range importsUnder(t, "internal") {
		for _, imported := range imports {
			if part, _ := partOf(imported); slices.Contains([]string{"proxy", "cluster", "command"}, part) {
				t.Errorf("%s imports %s", path, imported)
			}
		}
	}
}

// Envoy's messages make every binary that holds them slow to link, and so every test of such a package.
func TestOnlyCommandLinksEnvoysMessages(t *testing.T) {
	for _, dir := range []string{"quota", "cluster", "proxy", "internal", "command/internal"} {
		for path, source := range filesUnder(t, filepath.Join(root, dir), ".go") {
			links := strings.Contains(source, `"github.com/envoyproxy/`+"go-control-plane") || strings.Contains(source, `/command/internal/`+`envoy"`)
			if links && !strings.Contains(path, "command/internal/envoy/") && !strings.HasPrefix(source, "//go:build external") {
				t.Errorf("%s links Envoy's messages", path)
			}
		}
	}
}
