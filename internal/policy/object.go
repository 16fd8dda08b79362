package policy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/schema"
)

// Object is one replicated object: a pointer to a struct tagged for package
// schema. It never changes once a State holds it.
type Object interface {
	// Kind must work on a nil pointer.
	Kind() Kind
	ObjectName() string
	// Validate checks the object without looking at any other, and rewrites its
	// fields in their normal spelling.
	Validate() error
}

// An object may also implement any of these.
type (
	// referrer needs other objects to exist, which then cannot be deleted.
	referrer interface{ references() []reference }
	// uniqueKeyHolder has values, such as tokens, that no other object may have.
	uniqueKeyHolder interface{ uniqueKeys() []uniqueKey }
	// defaulter reads back with defaults that are not stored, because they follow other fields.
	defaulter interface{ presented() Object }
	// deriver reads back with the fields of its kind's Derived, in that order.
	deriver interface {
		derived(p *Presenter, record *Record) []schema.Value
	}
	// newChecker has checks for CheckNew.
	newChecker interface{ checkNew() error }
	// completer has a last step in Apply, once its kept secrets are filled in. stored is nil for a new object.
	completer interface{ complete(stored Object) error }
	// owner takes other objects along when the API deletes it.
	owner interface{ deletion(s *State) []Change }
)

// reference is one object's need for another.
type reference struct {
	// field leads to where the referrer names the target, for the error if the target is missing.
	field  []string
	target Ref
}

// uniqueKey is a value that at most one object in the policy may hold.
type uniqueKey struct {
	field string
	key   string
	// conflict is the error's format; %q is the name of the object that holds key.
	conflict string
}

// Ref names an object.
type Ref struct {
	Kind Kind   `json:"kind"`
	Name string `json:"name"`
}

// RefOf returns the name of object.
func RefOf(object Object) Ref { return Ref{object.Kind(), object.ObjectName()} }

// String returns the head of the object's HCL block.
func (r Ref) String() string {
	info := r.Kind.Info()
	text := cmp.Or(info.Block, string(r.Kind))
	if info.Type != "" {
		text += fmt.Sprintf(" %q", info.Type)
	}
	if info.labels != nil {
		for _, label := range info.labels(r.Name) {
			text += fmt.Sprintf(" %q", label)
		}
	} else if !info.Singleton {
		text += fmt.Sprintf(" %q", r.Name)
	}
	return text
}

// RefOfValue names the object that a user wrote as value, for an error about one that cannot be decoded.
func RefOfValue(kind Kind, value schema.Value) Ref {
	text := func(field string) string {
		given, _ := value.Get(field)
		return given.Text
	}
	if kind == KindQuotaOverride {
		return Ref{kind, overrideName("", text("quota"), text("key"))}
	}
	return Ref{kind, text("name")}
}

// Compare orders refs by kind, then name.
func (r Ref) Compare(other Ref) int {
	return cmp.Or(cmp.Compare(r.Kind, other.Kind), strings.Compare(r.Name, other.Name))
}

// Decode makes a valid object of kind from what a user wrote, name included.
// The error is a *schema.Error if it concerns one field.
func Decode(kind Kind, value schema.Value) (Object, error) {
	object, err := DecodeExisting(kind, value)
	if err == nil {
		err = CheckNew(object)
	}
	if err != nil {
		return nil, err
	}
	return object, nil
}

// CheckNew makes the checks that an earlier release did not. They refuse a new write, but not a block that is
// unchanged in a config file.
func CheckNew(object Object) error {
	if checker, ok := object.(newChecker); ok {
		return checker.checkNew()
	}
	return nil
}

// DecodeExisting is Decode without CheckNew.
func DecodeExisting(kind Kind, value schema.Value) (Object, error) {
	pace.Yield()
	object := kind.Info().New()
	if err := schema.Decode(value, object); err != nil {
		return nil, err
	}
	if err := cmp.Or(object.Validate(), validateMeta(object)); err != nil {
		return nil, err
	}
	return object, nil
}
