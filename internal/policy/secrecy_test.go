package policy

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	secrecyFile = "testdata/secrecy.txt"
	canary      = "c4n4ry"
)

// eachField visits every field that is not a block, with a function that finds it in an object. It names a field
// by the struct that declares it, so a block that several kinds share is declared once.
func eachField(t reflect.Type, find func(reflect.Value) reflect.Value, visit func(name string, find func(reflect.Value) reflect.Value)) {
	blocks := map[string]reflect.Type{}
	for _, spec := range schema.Specs(t) {
		if spec.Block != "" {
			blocks[spec.Name] = spec.Type
		}
	}
	for field := range t.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		inner := func(object reflect.Value) reflect.Value { return reach(find(object).FieldByIndex(field.Index)) }
		switch {
		case field.Anonymous && name == "":
			eachField(field.Type, inner, visit)
		case blocks[name] != nil:
			eachField(blocks[name], inner, visit)
		case field.IsExported() && name != "-":
			visit(t.Name()+"."+name, inner)
		}
	}
}

// reach fills in pointers and lists, and returns the value inside them.
func reach(v reflect.Value) reflect.Value {
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return reach(v.Elem())
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		return reach(v.Index(0))
	default:
		return v
	}
}

// plant writes a secret into a field, in the way that the field would hold one.
func plant(name string, field reflect.Value) {
	switch {
	case field.Kind() == reflect.Map:
		value := reflect.New(field.Type().Elem()).Elem()
		reach(value).SetString(canary)
		field.Set(reflect.MakeMap(field.Type()))
		field.SetMapIndex(reflect.ValueOf("X-Api-Key").Convert(field.Type().Key()), value)
	case strings.HasSuffix(name, ".when"):
		field.SetString("path != 'é' && headers.Authorization == 'Bearer " + canary + "'")
	case name == "ErrorPage.body" || strings.HasPrefix(name, "Rule."):
		field.SetString("/é{{{{/{{ headers.Authorization == '" + canary + "' }}")
	default:
		field.SetString("http://user:" + canary + "@host/?page=1&api_key=" + canary)
		if strings.HasSuffix(name, ".path") {
			field.SetString("/healthz?token=" + canary)
		}
	}
}

func TestEveryFieldIsDeclaredPublicOrSecret(t *testing.T) {
	file, err := os.ReadFile(secrecyFile)
	testutil.Must(t, err)
	declared := map[string]string{}
	for line := range strings.Lines(string(file)) {
		name, class, _ := strings.Cut(strings.TrimSpace(line), " ")
		declared[name] = class
	}
	reported := map[string]bool{}
	for _, info := range kinds {
		eachField(StructOf(info), reflect.Value.Elem, func(name string, find func(reflect.Value) reflect.Value) {
			object := info.New()
			field := find(reflect.ValueOf(object))
			_, sensitive := field.Interface().(schema.Sensitive)
			switch {
			case declared[name] == "secret":
				plant(name, field)
				shown := NewPresenter(NewState(), time.Time{}).Present(&Record{Object: object})
				exported := schema.Encode(NewSecrecy(NewState()).Mask(object), schema.ForFile)
				if text := fmt.Sprint(shown, exported); strings.Contains(text, canary) {
					t.Errorf("%s of %s is secret, but is shown; give it the type schema.Secret", name, info.Kind)
				}
			case declared[name] == "public" && sensitive:
				t.Errorf("%s has the type of a secret, but is declared public", name)
			case declared[name] != "public" && !reported[name]:
				reported[name] = true
				t.Errorf("add the line %q or %q to internal/policy/%s", name+" public", name+" secret", secrecyFile)
			}
		})
	}
}
