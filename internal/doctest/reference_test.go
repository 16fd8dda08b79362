package doctest

import (
	"reflect"
	"regexp"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

func TestEveryFieldHasAnEntry(t *testing.T) {
	reference := filesUnder(t, manual+"/reference", ".md")
	var check func(place string, block reflect.Type)
	check = func(place string, block reflect.Type) {
		for _, spec := range schema.Specs(block) {
			name := spec.Name
			if spec.Block != "" {
				name = spec.Block
				check(place+"."+name, spec.Type)
			}
			entry := regexp.MustCompile("[`.]" + name + "[` ]")
			found := spec.Label
			for _, page := range reference {
				found = found || entry.MatchString(prose(page))
			}
			if !found {
				t.Errorf("the reference has no entry for %s.%s", place, name)
			}
		}
	}
	check("node", reflect.TypeFor[settings.Node]())
	for _, info := range policy.Kinds() {
		if info.Block != "" {
			check(string(info.Kind), reflect.TypeOf(info.New()).Elem())
		}
	}
}
