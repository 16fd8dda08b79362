package schema

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Decode fills target from v. Null and absent fields keep what target holds.
func Decode[T any](v Value, target T) error {
	return decode(v, reflect.ValueOf(target).Elem())
}

func decode(v Value, target reflect.Value) error {
	if v.Kind == Null {
		return nil
	}
	if _, parses := target.Addr().Interface().(Parser); !parses {
		switch target.Kind() {
		case reflect.Pointer:
			target.Set(reflect.New(target.Type().Elem()))
			return decode(v, target.Elem())
		case reflect.Struct:
			return decodeStruct(v, target)
		case reflect.Slice:
			return decodeSlice(v, target)
		case reflect.Map:
			return decodeMap(v, target)
		}
	}
	if parser, ok := target.Addr().Interface().(ListParser); ok && v.Kind == List {
		var items []string
		if err := decodeSlice(v, reflect.ValueOf(&items).Elem()); err != nil {
			return err
		}
		return parser.ParseList(items)
	}
	if v.Kind == List || v.Kind == Record {
		return fmt.Errorf("expected a single value, not %s", v.Kind)
	}
	return decodeScalar(v.Text, target)
}

func decodeStruct(v Value, target reflect.Value) error {
	if v.Kind != Record {
		return fmt.Errorf("expected an object, not %s", v.Kind)
	}
	specs := Specs(target.Type())
	for _, f := range v.Fields {
		i := slices.IndexFunc(specs, func(s Spec) bool { return s.Name == f.Name })
		if i < 0 {
			return unknownField(f.Name, specs)
		}
		if err := decode(f.Value, target.FieldByIndex(specs[i].index)); err != nil {
			return Within(f.Name, err)
		}
	}
	for _, spec := range specs {
		if given, _ := v.Get(spec.Name); spec.Required && given.Kind == Null {
			return Errorf(spec.Name, "this field is required")
		}
	}
	return nil
}

func unknownField(name string, specs []Spec) error {
	names := make([]string, len(specs))
	for i, spec := range specs {
		names[i] = spec.Name
	}
	return fmt.Errorf("unknown field %.80q%s", name, Suggest(name, names))
}

// decodeSlice takes a lone value as a list of one, as Vault does: its CLI
// cannot spell such a list.
func decodeSlice(v Value, target reflect.Value) error {
	items := v.Items
	if v.Kind != List && (v.Kind != Text || v.Text != "") {
		items = []Value{v}
	}
	target.SetZero()
	for i, item := range items {
		element := reflect.New(target.Type().Elem()).Elem()
		err := decode(item, element)
		if item.Kind == Null {
			err = errors.New("a list cannot hold null")
		}
		if err != nil {
			return Within(strconv.Itoa(i), err)
		}
		target.Set(reflect.Append(target, element))
	}
	return nil
}

func decodeMap(v Value, target reflect.Value) error {
	if v.Kind != Record {
		return fmt.Errorf("expected an object, not %s", v.Kind)
	}
	target.SetZero()
	for _, f := range v.Fields {
		element := reflect.New(target.Type().Elem()).Elem()
		if err := decode(f.Value, element); err != nil {
			return Within(f.Name, err)
		}
		if target.IsNil() {
			target.Set(reflect.MakeMap(target.Type()))
		}
		target.SetMapIndex(reflect.ValueOf(f.Name).Convert(target.Type().Key()), element)
	}
	return nil
}

func decodeScalar(text string, target reflect.Value) error {
	switch special := target.Addr().Interface().(type) {
	case Parser:
		return special.Parse(text)
	case Enum:
		choice, err := Choose(text, special.Choices())
		target.SetString(choice)
		return err
	}
	switch target.Kind() {
	case reflect.String:
		target.SetString(text)
		return nil
	case reflect.Bool:
		return decodeBool(text, target)
	case reflect.Float64:
		number, err := parseNumber(text)
		target.SetFloat(number)
		return err
	default:
		return decodeInteger(text, target)
	}
}

// Choose returns the choice that text spells in any letter case. Empty text chooses nothing.
func Choose(text string, choices []string) (string, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return "", nil
	}
	for _, choice := range choices {
		if strings.EqualFold(text, choice) {
			return choice, nil
		}
	}
	return "", fmt.Errorf("%.80q is not one of %s%s", text, strings.Join(choices, ", "), Suggest(text, choices))
}

func decodeBool(text string, target reflect.Value) error {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "1":
		target.SetBool(true)
	case "false", "0", "":
		target.SetBool(false)
	default:
		return fmt.Errorf("%.80q is not true or false", text)
	}
	return nil
}

// maxExactInteger is the largest integer that every JSON reader keeps exactly.
const maxExactInteger = 1 << 53

func decodeInteger(text string, target reflect.Value) error {
	number, err := parseNumber(text)
	switch {
	case err != nil:
		return err
	case number != math.Trunc(number):
		return fmt.Errorf("%.80q is not a whole number", text)
	case math.Abs(number) > maxExactInteger:
		return fmt.Errorf("%.80q is too large", text)
	case target.CanInt() && !target.OverflowInt(int64(number)):
		target.SetInt(int64(number))
	case target.CanUint() && number < 0:
		return fmt.Errorf("%.80q cannot be negative", text)
	case target.CanUint() && !target.OverflowUint(uint64(number)):
		target.SetUint(uint64(number))
	default:
		return fmt.Errorf("%.80q is too large", text)
	}
	return nil
}

func parseNumber(text string) (float64, error) {
	number, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	switch {
	case err == nil && !math.IsNaN(number) && !math.IsInf(number, 0):
		return number, nil
	case strings.Contains(text, ","):
		return 0, fmt.Errorf("%.80q is ambiguous: write a number with no comma, as in 1000 or 1.5", text)
	default:
		return 0, fmt.Errorf("%.80q is not a number", text)
	}
}
