package doctest

import (
	"regexp"
	"strings"
	"testing"
)

func TestEveryHealthCheckIsInTheManual(t *testing.T) {
	page := pages(t)[manual+"/operations/health-checks.md"]
	registration := regexp.MustCompile(`\.Register\("(\w+)", health\.`)
	found := 0
	for path, source := range filesUnder(t, root, ".go") {
		for _, match := range registration.FindAllStringSubmatch(source, -1) {
			found++
			if !strings.HasSuffix(path, "_test.go") && !strings.Contains(page, "| `"+match[1]+"` |") {
				t.Errorf("%s registers the check %s, which the page lacks", path, match[1])
			}
		}
	}
	if found == 0 {
		t.Error("found no health check in the source")
	}
}
