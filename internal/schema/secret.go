package schema

import (
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Keep is printed in place of a secret wherever an object is shown. Written back, it
// means "keep the stored value".
const Keep = "__keep__"

// Sensitive is a string that is, or may contain, a secret.
type Sensitive interface {
	// Redacted returns the string with Keep in place of its secret part.
	Redacted() string
}

// SensitiveMap is a map of strings whose keys decide which values are secret.
type SensitiveMap interface {
	RedactedEntry(key string) string
}

// Secret is a string that must be stored whole and is never shown.
type Secret string

// Redacted implements Sensitive.
func (s Secret) Redacted() string {
	if s == "" {
		return ""
	}
	return Keep
}

// KeepSecrets replaces each Keep in target with the secret that stored, which
// may be nil, holds in that place. Whatever surrounds a Keep must be unchanged,
// so that a kept password cannot be sent to another host.
func KeepSecrets[T any](target, stored T) error {
	held := map[string][]string{}
	_ = walkSecrets(reflect.ValueOf(stored), "", func(s secret) (string, error) {
		held[s.identity()] = append(held[s.identity()], s.value)
		return s.value, nil
	})
	return walkSecrets(reflect.ValueOf(target), "", func(s secret) (string, error) {
		if s.value != s.redacted || !strings.Contains(s.value, Keep) {
			return s.value, nil
		}
		values := held[s.identity()]
		if len(values) == 0 {
			return "", &Error{Message: Keep + " means \"keep the stored value\", but none is stored here"}
		}
		held[s.identity()] = values[1:]
		return values[0], nil
	})
}

// Redact replaces each secret in target, which is a pointer, with Keep.
func Redact[T any](target T) {
	_ = walkSecrets(reflect.ValueOf(target), "", func(s secret) (string, error) { return s.redacted, nil }) // only visit can fail
}

type secret struct{ place, value, redacted string }

func (s secret) identity() string { return s.place + "\x00" + s.redacted }

// walkSecrets replaces each secret by what visit returns. It writes only what
// differs, since stored objects are shared between goroutines.
func walkSecrets(v reflect.Value, place string, visit func(secret) (string, error)) error {
	switch v.Kind() {
	case reflect.Pointer:
		return walkSecrets(v.Elem(), place, visit)
	case reflect.Struct:
		for _, spec := range Specs(v.Type()) {
			if err := walkSecrets(v.FieldByIndex(spec.index), place+"."+spec.Name, visit); err != nil {
				return Within(spec.Name, err)
			}
		}
	case reflect.Slice:
		for i := range v.Len() {
			if err := walkSecrets(v.Index(i), place+labelsOf(v.Index(i)), visit); err != nil {
				return Within(strconv.Itoa(i), err)
			}
		}
	case reflect.Map:
		return walkMapSecrets(v, place, visit)
	case reflect.String:
		if sensitive, ok := v.Interface().(Sensitive); ok {
			value, err := visit(secret{place, v.String(), sensitive.Redacted()})
			if err == nil && value != v.String() {
				v.SetString(value)
			}
			return err
		}
	}
	return nil
}

func walkMapSecrets(v reflect.Value, place string, visit func(secret) (string, error)) error {
	keys := v.MapKeys()
	// The first error must be the same on every node.
	slices.SortFunc(keys, func(a, b reflect.Value) int { return strings.Compare(a.String(), b.String()) })
	for _, key := range keys {
		element := v.MapIndex(key)
		var redacted string
		if keyed, ok := v.Interface().(SensitiveMap); ok {
			redacted = keyed.RedactedEntry(key.String())
		} else if sensitive, ok := element.Interface().(Sensitive); ok {
			redacted = sensitive.Redacted()
		} else {
			return nil
		}
		value, err := visit(secret{place + "." + key.String(), element.String(), redacted})
		if err != nil {
			return Within(key.String(), err)
		}
		if value != element.String() {
			v.SetMapIndex(key, reflect.ValueOf(value).Convert(element.Type()))
		}
	}
	return nil
}

// labelsOf identifies a block in a list by its labels, so that it keeps its secrets when it moves.
func labelsOf(item reflect.Value) string {
	item = reflect.Indirect(item)
	if item.Kind() != reflect.Struct {
		return ""
	}
	var labels string
	for _, spec := range Specs(item.Type()) {
		if spec.Label || spec.Identifies {
			labels += "/" + item.FieldByIndex(spec.index).String()
		}
	}
	return labels
}
