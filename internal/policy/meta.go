package policy

import (
	"cmp"
	"errors"
	"reflect"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Meta holds the fields that every object in a file may have. No request depends on them.
type Meta struct {
	Description string `json:"description,omitzero" level:"2"`
	// Owner names whoever applies the object, so that a prune can spare what others wrote.
	// In a write, nil keeps the stored owner and "" removes it. A stored one is never "".
	Owner *string `json:"owner,omitzero" level:"2"`
}

const maxDescriptionSize = 4096

// described is an object that embeds Meta.
type described interface{ meta() *Meta }

func (m *Meta) meta() *Meta { return m }

// OwnerOf returns the owner of object, or "" if it has none. object may be nil.
func OwnerOf(object Object) string {
	if d, ok := object.(described); ok && d.meta().Owner != nil {
		return *d.meta().Owner
	}
	return ""
}

// SetOwner takes an object that files can hold, and that is not stored yet.
func SetOwner(object Object, owner string) { object.(described).meta().Owner = &owner }

// keepOwner lets an edit by hand leave an object with its owner, whose next prune must still find it.
func keepOwner(object, stored Object) {
	d, ok := object.(described)
	switch {
	case !ok:
	case d.meta().Owner == nil && stored != nil:
		d.meta().Owner = stored.(described).meta().Owner
	case OwnerOf(object) == "":
		d.meta().Owner = nil
	}
}

// validateMeta checks the Meta of object, and of the routes and rules inside it.
func validateMeta(object Object) (first error) {
	walkFields(reflect.ValueOf(object), nil, func(field reflect.Value, path []string) {
		var err error
		switch name := path[len(path)-1]; {
		case name == "description":
			err = validateDescription(field.String())
		case name == "owner" && len(path) > 1:
			err = errors.New("a nested block has the owner of the block around it")
		case name == "owner":
			err = ValidateName(field.String())
		}
		for i := len(path) - 1; i >= 0 && err != nil; i-- {
			err = schema.Within(path[i], err)
		}
		first = cmp.Or(first, err)
	})
	return first
}

// validateDescription allows several lines, as a heredoc gives them.
func validateDescription(text string) error {
	return validateText(strings.NewReplacer("\n", " ", "\t", " ").Replace(text), maxDescriptionSize)
}
