package condition

import (
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/feature/featuretest"
)

// Only variables can carry a level so far. A new dictionary or function must record its level in Uses.Need as they do.
func TestWhateverIsNewInConditionsHasALevel(t *testing.T) {
	catalog := featuretest.Catalog{}
	for name, v := range variables {
		catalog["variable "+name] = v.level
	}
	for name := range dictionaries {
		catalog["dictionary "+name] = feature.First
	}
	for _, name := range builtins {
		catalog["function "+name] = feature.First
	}
	catalog.Check(t, "testdata/level1.txt")
}
