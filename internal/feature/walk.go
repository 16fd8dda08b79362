package feature

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// enum is a string with a fixed set of values, as package schema defines it.
type enum interface{ Choices() []string }

// NeedOf returns the newest feature that a value uses, in any of its fields. A
// field that holds its zero value is not stored, and so needs nothing. Among
// features of one level it returns the same one each time.
func NeedOf[T any](value T) Need { return needOf(reflect.ValueOf(value)) }

func needOf(v reflect.Value) (need Need) {
	if !v.IsValid() || v.IsZero() {
		return need
	}
	if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		return needOf(v.Elem())
	}
	t := describe(v.Type())
	if t.enum && !slices.Contains(v.Interface().(enum).Choices(), v.String()) {
		return ValueNeed(v.String(), Unknown)
	}
	if t.leveled {
		need = v.Interface().(Leveled).FeatureNeed()
	}
	switch {
	case v.Kind() == reflect.Struct:
		return need.Max(needOfFields(v, t.fields))
	case t.hasLeveledElements && v.Kind() == reflect.Slice:
		for i := range v.Len() {
			if item := needOf(v.Index(i)); item.Level > First {
				need = need.Max(item.within(strconv.Itoa(i)))
			}
		}
	case t.hasLeveledElements && v.Kind() == reflect.Map:
		keys := v.MapKeys()
		slices.SortFunc(keys, func(a, b reflect.Value) int { return strings.Compare(a.String(), b.String()) })
		for _, key := range keys {
			need = need.Max(needOf(v.MapIndex(key)).within(key.String()))
		}
	}
	return need
}

func needOfFields(v reflect.Value, fields []Field) (need Need) {
	for _, f := range fields {
		value := v.FieldByIndex(f.Index)
		if value.IsZero() {
			continue
		}
		var own Need
		if f.Level > First {
			own = Need{Level: f.Level, Feature: "the field " + f.Name}
		}
		need = need.Max(own.Max(needOf(value)).within(f.Name))
	}
	return need
}

func (n Need) within(field string) Need {
	if n.Level > First {
		n.Field = append([]string{field}, n.Field...)
	}
	return n
}

// Field is one exported field of a struct.
type Field struct {
	reflect.StructField
	// Name is the field's name in JSON, or in Go if it has no json tag.
	Name  string
	Level Level
}

// Fields returns the fields that JSON or gob encodes of the struct type t, with those of embedded structs flattened.
func Fields(t reflect.Type) []Field { return describe(t).fields }

// typeInfo is what needOf would otherwise work out again for each value.
type typeInfo struct {
	enum, leveled bool
	// hasLeveledElements is false for a list or map of plain scalars, which may be very long.
	hasLeveledElements bool
	fields             []Field
}

var typeInfos sync.Map // from reflect.Type to *typeInfo

func describe(t reflect.Type) *typeInfo {
	if cached, found := typeInfos.Load(t); found {
		return cached.(*typeInfo)
	}
	info := &typeInfo{enum: t.Implements(reflect.TypeFor[enum]()), leveled: t.Implements(reflect.TypeFor[Leveled]())}
	switch t.Kind() {
	case reflect.Struct:
		info.fields = structFields(t)
	case reflect.Slice, reflect.Map:
		element := t.Elem()
		composite := []reflect.Kind{reflect.Struct, reflect.Pointer, reflect.Interface, reflect.Slice, reflect.Map}
		info.hasLeveledElements = element.NumMethod() > 0 || slices.Contains(composite, element.Kind())
	}
	typeInfos.Store(t, info)
	return info
}

func structFields(t reflect.Type) (fields []Field) {
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if field.IsExported() && !field.Anonymous && name != "-" {
			fields = append(fields, Field{StructField: field, Name: cmp.Or(name, field.Name), Level: taggedLevel(field)})
		}
	}
	return fields
}

func taggedLevel(field reflect.StructField) Level {
	tag, tagged := field.Tag.Lookup("level")
	if !tagged {
		return First
	}
	level, err := strconv.ParseUint(tag, 10, 8)
	if err != nil {
		panic(fmt.Sprintf("the level tag of the field %s is not a number: %q", field.Name, tag))
	}
	return Level(level)
}
