package schema

import (
	"reflect"
	"strings"
	"sync"
)

// Parser is a scalar that reads itself from what a user wrote.
type Parser interface {
	Parse(text string) error
}

// ListParser is a Parser that a user may also write as a list.
type ListParser interface {
	ParseList(items []string) error
}

// TakesList reports whether a field of the type t can be written as a list.
func TakesList(t reflect.Type) bool {
	return t.Kind() == reflect.Slice || reflect.PointerTo(t).Implements(reflect.TypeFor[ListParser]())
}

// Formatter is a scalar that prints itself.
type Formatter interface {
	Format(style Style) Value
}

// Enum is a string with a fixed set of values, accepted in any letter case.
type Enum interface {
	Choices() []string
}

// Spec describes one field of a struct.
type Spec struct {
	Name string
	// Block is the field's name in HCL if it is written as a block.
	Block string
	// Repeated says that there may be several such blocks.
	Repeated bool
	Label    bool
	Required bool
	// Identifies says that the field, like a label, tells the blocks of a list apart.
	Identifies bool
	// Type is the field's type or, for a block, its struct's.
	Type reflect.Type

	index []int
}

// Of returns the field in v, a struct of the type that the Spec came from.
func (s Spec) Of(v reflect.Value) reflect.Value { return v.FieldByIndex(s.index) }

var specCache sync.Map

// Specs returns the fields that users see of the struct type t, in order.
func Specs(t reflect.Type) []Spec {
	if cached, ok := specCache.Load(t); ok {
		return cached.([]Spec)
	}
	var specs []Spec
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name != "" && name != "-" && field.Tag.Get("authd") != "internal" {
			specs = append(specs, newSpec(name, field))
		}
	}
	specCache.Store(t, specs)
	return specs
}

func newSpec(name string, field reflect.StructField) Spec {
	spec := Spec{Name: name, Type: field.Type, index: field.Index}
	inner := field.Type
	for inner.Kind() == reflect.Pointer || inner.Kind() == reflect.Slice {
		spec.Repeated = spec.Repeated || inner.Kind() == reflect.Slice
		inner = inner.Elem()
	}
	if inner.Kind() == reflect.Struct && !reflect.PointerTo(inner).Implements(reflect.TypeFor[Parser]()) {
		spec.Block = name
		spec.Type = inner
	}
	for option := range strings.SplitSeq(field.Tag.Get("authd"), ",") {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "label":
			spec.Label = true
		case "identifies":
			spec.Identifies = true
		case "required":
			spec.Required = true
		case "block":
			spec.Block = value
		}
	}
	return spec
}
