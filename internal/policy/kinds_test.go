package policy

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// A row of kinds that disagrees with its struct would leak an object across namespaces, or panic in the state machine.
func TestEachKindsRowFitsItsStruct(t *testing.T) {
	for _, info := range kinds {
		object := info.New()
		hasField := func(name string) bool {
			return slices.ContainsFunc(schema.Specs(reflect.TypeOf(object).Elem()), func(s schema.Spec) bool { return s.Name == name })
		}
		_, isQuota := object.(quotaObject)
		_, isProvider := object.(Provider)
		_, isMethod := object.(authMethod)
		_, limits := object.(requestLimiter)
		var derived int
		if d, derives := object.(deriver); derives {
			derived = len(d.derived(NewPresenter(NewState(), time.Time{}), &Record{Object: object}))
		}
		for what, fits := range map[string]bool{
			"Kind":           object.Kind() == info.Kind,
			"NamespaceField": hasField(info.NamespaceField) || (info.NamespaceField == "" && !hasField("namespace")),
			"Derived":        derived == len(info.Derived),
			"Block":          isQuota == IsQuota(info.Kind) && isProvider == slices.Contains(providerKinds, info.Kind),
			"authMethod":     isMethod == info.authMethod,
			"limitsRequests": limits == info.limitsRequests,
		} {
			if !fits {
				t.Errorf("%s: %s does not fit %T", info.Kind, what, object)
			}
		}
	}
}
