package llm

import (
	"bytes"
	"math"
	"strings"
)

// field is a place in a JSON value.
type field struct {
	// path is for errors, such as "options.num_predict". name is its last step.
	path, name string
	// index is the field's place in a document's values.
	index   int
	members []*field
	// item stands for every item of an array, and may be nil.
	item *field
}

// fieldSet is the tree of the fields that a format reads. It does not change once the package is initialised.
type fieldSet struct {
	root field
	// all lists the fields below root.
	all []*field
}

// maxFieldDepth is the most steps in a field's path.
const maxFieldDepth = 6

// add returns the field at a path, whose steps have dots between them. The step "[]" is an item of an array.
func (s *fieldSet) add(path string) *field {
	f := &s.root
	for name := range strings.SplitSeq(path, ".") {
		f = s.step(f, name)
	}
	return f
}

func (s *fieldSet) step(parent *field, name string) *field {
	path := strings.TrimPrefix(parent.path+"."+name, ".")
	for _, f := range s.all {
		if f.path == path {
			return f
		}
	}
	f := &field{path: path, name: name, index: len(s.all) + 1}
	s.all = append(s.all, f)
	if name == "[]" {
		parent.item = f
	} else {
		parent.members = append(parent.members, f)
	}
	return f
}

// member returns the member of f that key names. If there is none, similar is the one that a lax parser
// would take key for: Go's ignores letter case, and one in C stops at a NUL.
func (f *field) member(key []byte) (exact, similar *field) {
	beforeNUL, _, _ := bytes.Cut(key, []byte{0})
	for _, m := range f.members {
		if string(key) == m.name {
			return m, nil
		}
		if len(beforeNUL) >= len(m.name) && bytes.EqualFold(beforeNUL, []byte(m.name)) {
			similar = m
		}
	}
	return nil, similar
}

// kind is the type of a JSON value.
type kind uint8

const (
	absent kind = iota
	null
	boolean
	number
	text
	object
	array
)

// value is what a document has at one field. Of several, it is the last.
type value struct {
	kind kind
	// misspelt says that the field's object has a key that a lax parser would take for this field.
	misspelt bool
	// times counts the values at this field: the items of an array, or the repeats of a key.
	times uint32
	// number is 1 for true, and NaN for a number that is too long to keep.
	number float64
	// start is the offset of the value's first byte. end follows its last, unless it is a number, an object or an array.
	start, end int
}

// document is what one JSON value has at the fields of a set.
type document struct{ values []value }

func (d *document) at(f *field) *value { return &d.values[f.index] }

// has reports whether f has a value other than null.
func (d *document) has(f *field) bool { return d.at(f).kind > null }

func (d *document) isTrue(f *field) bool { return d.at(f).kind == boolean && d.at(f).number == 1 }

// count returns the number of tokens at f. It rounds a fraction up, and reports false for anything but a number from zero up.
func (d *document) count(f *field) (int64, bool) {
	if v := d.at(f); v.kind == number && v.number >= 0 {
		return int64(math.Ceil(min(v.number, maxCount))), true
	}
	return 0, false
}

// countOr returns the number of tokens at f, or fallback if it has none.
func (d *document) countOr(f *field, fallback int64) int64 {
	if n, found := d.count(f); found {
		return n
	}
	return fallback
}

// forgetBelow clears what an earlier value at f has left in the fields below it.
func (d *document) forgetBelow(f *field) {
	for _, m := range f.members {
		*d.at(m) = value{}
		d.forgetBelow(m)
	}
	if f.item != nil {
		*d.at(f.item) = value{}
		d.forgetBelow(f.item)
	}
}
