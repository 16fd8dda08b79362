package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// sources is the directory that the edits' files are in, from the root of the repository.
const sources = "quota/internal"

// mutant is one deliberate fault.
type mutant struct {
	name  string
	edits []edit
}

// edit replaces text that occurs exactly once in a file.
type edit struct{ file, old, new string }

// apply returns the new text of each file that m changes, by its path.
func (m mutant) apply(root string) (map[string]string, error) {
	texts := map[string]string{}
	for _, e := range m.edits {
		path := filepath.Join(root, sources, e.file)
		if _, found := texts[path]; !found {
			text, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			texts[path] = string(text)
		}
		if n := strings.Count(texts[path], e.old); n != 1 {
			return nil, fmt.Errorf("%s has %q %d times, not once; update the mutant in scripts/mutants/list.go", e.file, e.old, n)
		}
		texts[path] = strings.Replace(texts[path], e.old, e.new, 1)
	}
	return texts, nil
}

// and returns m with one more edit.
func (m mutant) and(file, old, new string) mutant {
	m.edits = append(m.edits, edit{file, old, new})
	return m
}
