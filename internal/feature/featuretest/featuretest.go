// Package featuretest fails a test for a field, value, kind or message that was
// added without a feature level.
package featuretest

import (
	"encoding"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

// Catalog maps the name of each thing that nodes exchange to its level.
type Catalog map[string]feature.Level

// AddType adds name, and below it the fields of the type t and the choices of those that have a fixed set.
func (c Catalog) AddType(test testing.TB, name string, t reflect.Type, level feature.Level) {
	test.Helper()
	c[name] = level.OrFirst()
	for slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}, t.Kind()) {
		t = t.Elem()
	}
	if enum, isEnum := reflect.Zero(t).Interface().(interface{ Choices() []string }); isEnum {
		for _, choice := range enum.Choices() {
			c[name+"="+choice] = max(c[name], feature.NeedOf(reflect.ValueOf(choice).Convert(t).Interface()).Level)
		}
	}
	if t.Kind() != reflect.Struct || t.Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		return
	}
	for _, field := range feature.Fields(t) {
		// An older release refuses a JSON field that it does not know, even an empty one.
		tag := field.Tag.Get("json")
		if field.Level > c[name] && tag != "" && !strings.Contains(tag, ",omit") {
			test.Errorf("%s.%s is newer than the struct that holds it, so its json tag needs omitzero", name, field.Name)
		}
		c.AddType(test, name+"."+field.Name, field.Type, max(c[name], field.Level))
	}
}

// Check compares the catalog with the file that lists what level 1 has, one name on a line.
// That level is released, so the file never changes.
func (c Catalog) Check(test testing.TB, firstLevelFile string) {
	test.Helper()
	text, err := os.ReadFile(firstLevelFile)
	testutil.Must(test, err)
	released := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, name := range released {
		if level, found := c[name]; !found || level.OrFirst() != feature.First {
			test.Errorf("%s was released at level 1, and must keep its name and its level", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c)) {
		switch level := c[name].OrFirst(); {
		case level > feature.Current:
			test.Errorf("%s has level %d, and this release has level %d", name, level, feature.Current)
		case level == feature.First && !slices.Contains(released, name):
			test.Errorf("%s is new, so it needs feature level %d: see package feature", name, feature.Current)
		}
	}
}
