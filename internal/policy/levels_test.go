package policy

import (
	"reflect"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/feature/featuretest"
	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestWhateverIsNewInThePolicyHasALevel(t *testing.T) {
	catalog := featuretest.Catalog{}
	for _, info := range kinds {
		catalog.AddType(t, string(info.Kind), reflect.TypeOf(info.New()), info.Level)
	}
	catalog.AddType(t, "command", reflect.TypeFor[Command](), feature.First)
	catalog.AddType(t, "stored change", reflect.TypeFor[storedChange](), feature.First)
	catalog.AddType(t, "stored state", reflect.TypeFor[storedState](), feature.First)
	for _, known := range keypart.Kinds {
		catalog["group_by "+string(known.Kind)] = known.Level
	}
	for _, part := range sourceParts {
		catalog["source "+part] = Source(part + ":name").FeatureNeed().Level
	}
	for _, placeholder := range placeholders {
		catalog["placeholder "+string(placeholder)] = placeholderLevels[placeholder]
	}
	for scheme := range defaultPorts {
		catalog["url scheme "+scheme] = feature.NeedOf(URL(scheme + "://host:1")).Level
	}
	catalog.Check(t, "testdata/level1.txt")
}

// The first release ignored such values, so a rule that refused on one node let requests through on the others.
func TestAnUnknownStoredValueIsAnError(t *testing.T) {
	for _, c := range []struct{ kind, object, want string }{
		{"rule", `{"name":"r","action":"challenge"}`, `rule "r": action: the value "challenge" is unknown`},
		{"route", `{"name":"r","rules":[{"name":"x","action":"challenge"}]}`, `rules.0.action: the value "challenge"`},
		{"route", `{"name":"r","request_headers":{"X-Plan":"{{plan}}"}}`, `a placeholder in the header X-Plan is unknown`},
		{"quota/rate-limit", `{"name":"q","rate":1,"count":"watts"}`, `count: the value "watts"`},
		{"quota/rate-limit", `{"name":"q","rate":1,"group_by":"planet"}`, `group_by: the value "planet"`},
		{"quota/concurrency", `{"name":"q","max_concurrent":1,"consistency":"regional"}`, `consistency: the value "regional"`},
		{"auth/api_key", `{"name":"a","sources":["body:key"]}`, `sources.0: the value "body:key"`},
	} {
		_, commandErr := DecodeCommand([]byte(`{"format":1,"changes":[{"kind":"` + c.kind + `","name":"x","object":` + c.object + `}]}`))
		_, stateErr := DecodeState(strings.NewReader(`{"format":1,"records":[{"kind":"` + c.kind + `","object":` + c.object + `}]}`))
		for _, err := range []error{commandErr, stateErr} {
			if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "upgrade this node") {
				t.Errorf("%s: got %v, want %q and the advice to upgrade", c.object, err, c.want)
			}
		}
	}
}

func TestALevelSurvivesWritesAndNeverFalls(t *testing.T) {
	state, result := AtLevel(NewState(), 2).Apply(Command{Changes: []Change{Put(&Namespace{Name: "acme"})}})
	if result.Err != nil {
		testutil.Must(t, result.Err)
	}
	if got := LevelOf(AtLevel(state, feature.First)); got != 2 {
		t.Errorf("the level is %d, want 2", got)
	}
}
