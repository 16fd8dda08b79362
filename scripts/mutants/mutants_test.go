package main

import (
	"go/parser"
	"go/token"
	"testing"
)

const root = "../.."

func TestEveryMutantStillApplies(t *testing.T) {
	for _, m := range mutants {
		texts, err := m.apply(root)
		if err != nil || len(texts) == 0 {
			t.Errorf("%s: changes %d files: %v", m.name, len(texts), err)
		}
		for path, text := range texts {
			if _, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution); err != nil {
				t.Errorf("%s: %v", m.name, err)
			}
		}
	}
}

func TestAnEditMustMatchOnePlace(t *testing.T) {
	for _, old := range []string{"no such text", "func "} {
		if _, err := (mutant{edits: []edit{{"bucket/bucket.go", old, ""}}}).apply(root); err == nil {
			t.Errorf("an edit of %q was applied", old)
		}
	}
}

func TestOnlyAFailedCheckKills(t *testing.T) {
	const header = "--- FAIL: TestMixed (0.00s)\n    --- FAIL: TestMixed/settled (0.01s)\n"
	for output, want := range map[string]string{
		header + "        seeds_test.go:70: -seed 7, 3 nodes\nFAIL\n":      "TestMixed/settled -seed 7",
		header + "        script_test.go:42: testdata/exact.txt:3\nFAIL\n": "TestMixed/settled",
		header + "        figures_test.go:36: the worst\npanic: nil map\n": "",
		"panic: test timed out after 10m0s\n":                              "",
		"flag provided but not defined: -seeds\n":                          "",
	} {
		if got := findKiller(output); got != want {
			t.Errorf("got %q, want %q, for:\n%s", got, want, output)
		}
	}
}
