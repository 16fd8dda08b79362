package api

import (
	"encoding"
	"encoding/json"
	"path"
	"reflect"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// A Go type has up to three shapes: components.ofInput is what schema.Decode takes, shownShape what schema.Encode
// prints, and components.ofJSON what encoding/json prints.

// shape is a schema of OpenAPI 3.0.
type shape struct {
	Ref        string            `json:"$ref,omitempty"`
	Type       string            `json:"type,omitempty"`
	Format     string            `json:"format,omitempty"`
	Nullable   bool              `json:"nullable,omitempty"`
	Enum       []string          `json:"enum,omitempty"`
	Items      *shape            `json:"items,omitempty"`
	Properties map[string]*shape `json:"properties,omitempty"`
	Values     *shape            `json:"additionalProperties,omitempty"`
	Required   []string          `json:"required,omitempty"`
	AnyOf      []*shape          `json:"anyOf,omitempty"`
}

// These are shared, and must not be changed.
var (
	textShape = &shape{Type: "string"}
	fileShape = &shape{Type: "string", Format: "binary"}
)

func anyOf(choices []*shape) *shape {
	if len(choices) == 1 {
		return choices[0]
	}
	return &shape{AnyOf: choices}
}

// components holds the shapes that have a name, from which a generated client makes its types.
type components map[string]*shape

// define returns a reference to the shape called name, which it builds only once.
func (named components) define(name string, build func() *shape) *shape {
	if _, defined := named[name]; !defined {
		named[name] = nil // a type may contain itself
		named[name] = build()
	}
	return &shape{Ref: "#/components/schemas/" + name}
}

func capitalised(word string) string { return strings.ToUpper(word[:1]) + word[1:] }

// ofJSON describes what encoding/json makes of t.
func (named components) ofJSON(t reflect.Type) *shape {
	if t.Kind() != reflect.Pointer {
		switch reflect.New(t).Interface().(type) {
		case *time.Time, *schema.Time:
			return &shape{Type: "string", Format: "date-time"}
		case json.Marshaler:
			return &shape{}
		case encoding.TextMarshaler:
			return &shape{Type: "string"}
		}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return named.orNull(named.ofJSON(t.Elem()))
	case reflect.Slice:
		return &shape{Type: "array", Nullable: true, Items: named.ofJSON(t.Elem())}
	case reflect.Map:
		return &shape{Type: "object", Nullable: true, Values: named.ofJSON(t.Elem())}
	case reflect.Struct:
		return named.ofJSONStruct(t)
	default:
		return scalarShape(t)
	}
}

// orNull copies a named shape, since OpenAPI 3.0 ignores whatever stands beside a reference.
func (named components) orNull(s *shape) *shape {
	if target := named[path.Base(s.Ref)]; target != nil {
		s = target
	}
	nullable := *s
	nullable.Nullable = true
	return &nullable
}

func (named components) ofJSONStruct(t reflect.Type) *shape {
	build := func() *shape {
		object := &shape{Type: "object", Properties: map[string]*shape{}}
		for _, field := range reflect.VisibleFields(t) {
			name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if name == "" || name == "-" {
				continue
			}
			object.Properties[name] = named.ofJSON(field.Type)
			if !strings.Contains(options, "omit") {
				object.Required = append(object.Required, name)
			}
		}
		return object
	}
	if t.Name() == "" || strings.Contains(t.Name(), "[") {
		return build()
	}
	name := capitalised(t.Name())
	if t.PkgPath() != reflect.TypeFor[route]().PkgPath() {
		name = capitalised(path.Base(t.PkgPath())) + name
	}
	return named.define(name, build)
}

func scalarShape(t reflect.Type) *shape {
	switch t.Kind() {
	case reflect.String:
		return &shape{Type: "string"}
	case reflect.Bool:
		return &shape{Type: "boolean"}
	case reflect.Float64:
		return &shape{Type: "number", Format: "double"}
	default:
		return &shape{Type: "integer", Format: "int64"}
	}
}

// ofKind describes an object as a read shows it.
func (named components) ofKind(info policy.KindInfo) *shape {
	return named.define(policy.StructOf(info).Name(), func() *shape {
		object := shownShape(policy.StructOf(info), 0)
		example := present(policy.NewState(), &policy.Record{Object: info.New()})
		for _, name := range info.Derived {
			value, _ := example.Get(name)
			object.Properties[name] = shapeOfScalarValue(value)
		}
		requireType(object, info)
		return object
	})
}

// requireType adds the field that tells apart the kinds that share a block.
func requireType(object *shape, info policy.KindInfo) {
	if info.Type != "" {
		object.Properties["type"] = &shape{Type: "string", Enum: []string{info.Type}}
		object.Required = append(object.Required, "type")
	}
}

func shapeOfScalarValue(example schema.Value) *shape {
	if example.Kind == schema.Number {
		return scalarShape(reflect.TypeFor[float64]())
	}
	return textShape
}

// maxDepth bounds the recursion through a block that may contain blocks of its own type.
const maxDepth = 6

// shownShape lists no choices, so that a generated client can read the values that a later release adds.
func shownShape(t reflect.Type, depth int) *shape {
	switch special := reflect.New(t).Interface().(type) {
	case schema.Sensitive:
		return textShape
	case schema.Formatter:
		return shapeOfScalarValue(special.Format(schema.ForAPI))
	}
	switch t.Kind() {
	case reflect.Pointer:
		return shownShape(t.Elem(), depth)
	case reflect.Slice:
		return &shape{Type: "array", Items: shownShape(t.Elem(), depth)}
	case reflect.Map:
		return &shape{Type: "object", Values: shownShape(t.Elem(), depth)}
	case reflect.Struct:
		return structShape(t, depth, shownShape)
	default:
		return scalarShape(t)
	}
}

func (named components) ofInput(t reflect.Type, depth int) *shape {
	switch special := reflect.New(t).Interface().(type) {
	case schema.Enum:
		return &shape{Type: "string", Enum: special.Choices()}
	case schema.Parser:
		if t.Kind() == reflect.String || t.Kind() == reflect.Struct {
			return textShape
		}
		return named.define(t.Name(), func() *shape { return anyOf([]*shape{scalarShape(reflect.TypeFor[float64]()), textShape}) })
	}
	switch t.Kind() {
	case reflect.Pointer:
		return named.ofInput(t.Elem(), depth)
	case reflect.Slice:
		return &shape{Type: "array", Items: named.ofInput(t.Elem(), depth)}
	case reflect.Map:
		return &shape{Type: "object", Values: named.ofInput(t.Elem(), depth)}
	case reflect.Struct:
		return structShape(t, depth, named.ofInput)
	default:
		return scalarShape(t)
	}
}

func structShape(t reflect.Type, depth int, shapeOfField func(reflect.Type, int) *shape) *shape {
	object := &shape{Type: "object", Properties: map[string]*shape{}}
	if depth > maxDepth {
		return object
	}
	for _, spec := range schema.Specs(t) {
		field := shapeOfField(spec.Type, depth+1)
		if spec.Block != "" && spec.Repeated {
			field = &shape{Type: "array", Items: field}
		}
		object.Properties[spec.Name] = field
		if spec.Required {
			object.Required = append(object.Required, spec.Name)
		}
	}
	return object
}
