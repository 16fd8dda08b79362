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
	{"internal/api"},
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

func TestImportsRunOneWay(t *testing.T) {
	const module = `"github.com/authd-proxy/authd/`
	for _, part := range slices.Concat(layers...) {
		_, layer := partOf(part)
		for path, source := range filesUnder(t, filepath.Join(root, part), ".go") {
			file, err := parser.ParseFile(token.NewFileSet(), path, source, parser.ImportsOnly)
			if err != nil {
				t.Fatal(err)
			}
			for _, spec := range file.Imports {
				imported, ours := strings.CutPrefix(strings.TrimSuffix(spec.Path.Value, `"`), module)
				if other, itsLayer := partOf(imported); ours && other != part && itsLayer >= layer && !strings.HasSuffix(path, "_test.go") {
					t.Errorf("%s imports %s", path, imported)
				}
			}
		}
	}
}
