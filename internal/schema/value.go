// Package schema reads and prints tagged structs, so that HCL, the API, the CLI
// and export share one definition of each object.
//
// A field's name is its json tag. An authd tag may add:
//
//	label       the field is a label of the HCL block
//	required    the field must be given
//	identifies  with the labels, the field says which stored block a kept secret comes from
//	block=NAME  HCL spells each element of this list as a NAME block
//	internal    the field is stored, but never read from or shown to users
//
// Structs are nested blocks, and embedded structs are flattened. A scalar type
// may implement Parser, Formatter, Enum or Sensitive. Use a pointer where
// "absent" must differ from zero or empty.
package schema

import (
	"slices"
	"strconv"

	"github.com/hashicorp/hcl/v2"
)

// Kind is the shape of a Value.
type Kind uint8

// The shapes.
const (
	Null Kind = iota
	Text
	Number
	Bool
	List
	Record
)

func (k Kind) String() string {
	return [...]string{"null", "a string", "a number", "a boolean", "a list", "an object"}[k]
}

// Value is input or output that has no Go type yet. Numbers and booleans keep
// their spelling in Text, so a quoted one means the same as a bare one.
type Value struct {
	Kind   Kind
	Text   string
	Items  []Value
	Fields []Field
	// At is where a config file holds the value, if one does.
	At *hcl.Range
}

// Field is one named part of a Record.
type Field struct {
	Name  string
	Value Value
}

// String returns a Text value.
func String(text string) Value { return Value{Kind: Text, Text: text} }

// Get returns the field called name.
func (v Value) Get(name string) (Value, bool) {
	if i := v.index(name); i >= 0 {
		return v.Fields[i].Value, true
	}
	return Value{}, false
}

// With returns a Record like v in which name holds value.
func (v Value) With(name string, value Value) Value {
	v.Kind = Record
	v.Fields = slices.Clone(v.Fields)
	if i := v.index(name); i >= 0 {
		v.Fields[i].Value = value
	} else {
		v.Fields = append(v.Fields, Field{name, value})
	}
	return v
}

// Without returns v less the field called name.
func (v Value) Without(name string) Value {
	if i := v.index(name); i >= 0 {
		v.Fields = slices.Delete(slices.Clone(v.Fields), i, i+1)
	}
	return v
}

func (v Value) index(name string) int {
	return slices.IndexFunc(v.Fields, func(f Field) bool { return f.Name == name })
}

// Merge applies patch as RFC 7386 does: records merge, null removes, and
// anything else replaces. A null for a field that v lacks is kept, so that
// Decode can still refuse a misspelt name.
func (v Value) Merge(patch Value) Value {
	if patch.Kind != Record || v.Kind != Record {
		return patch
	}
	for _, f := range patch.Fields {
		old, had := v.Get(f.Name)
		if had && f.Value.Kind == Null {
			v = v.Without(f.Name)
		} else {
			v = v.With(f.Name, old.Merge(f.Value))
		}
	}
	return v
}

// Locate returns the place of the deepest part of path that a file holds.
func (v Value) Locate(path []string) *hcl.Range {
	at := v.At
	for _, step := range path {
		next, found := v.Get(step)
		if i, err := strconv.Atoi(step); err == nil && i >= 0 && i < len(v.Items) {
			next = v.Items[i]
			found = true
		}
		if !found {
			break
		}
		v = next
		if v.At != nil {
			at = v.At
		}
	}
	return at
}
