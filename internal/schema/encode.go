package schema

import (
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Style is the audience of an encoded value.
type Style uint8

const (
	// ForAPI shows every field but an absent pointer, and durations in seconds, as Vault does.
	ForAPI Style = iota
	// ForFile leaves out fields that are not set, and spells units.
	ForFile
)

// Encode returns source as Decode would read it, with secrets redacted.
func Encode[T any](source T, style Style) Value {
	return encode(reflect.ValueOf(source), style)
}

func encode(source reflect.Value, style Style) Value {
	if source.Kind() == reflect.Pointer {
		return encode(source.Elem(), style)
	}
	switch special := source.Interface().(type) {
	case Sensitive:
		return String(special.Redacted())
	case Formatter:
		return special.Format(style)
	}
	switch source.Kind() {
	case reflect.Struct:
		return encodeStruct(source, style)
	case reflect.Slice:
		list := Value{Kind: List}
		for _, item := range source.Seq2() {
			list.Items = append(list.Items, encode(item, style))
		}
		return list
	case reflect.Map:
		return encodeMap(source, style)
	case reflect.String:
		return String(source.String())
	case reflect.Bool:
		return Value{Kind: Bool, Text: strconv.FormatBool(source.Bool())}
	case reflect.Float64:
		return number(source.Float())
	default:
		return number(source.Convert(reflect.TypeFor[float64]()).Float())
	}
}

func number(n float64) Value {
	return Value{Kind: Number, Text: strconv.FormatFloat(n, 'f', -1, 64)}
}

func encodeStruct(source reflect.Value, style Style) Value {
	record := Value{Kind: Record}
	for _, spec := range Specs(source.Type()) {
		field := source.FieldByIndex(spec.index)
		_, secret := field.Interface().(Sensitive)
		if field.IsZero() && (field.Kind() == reflect.Pointer || secret || (style == ForFile && !spec.Label && !spec.Required)) {
			continue
		}
		record.Fields = append(record.Fields, Field{spec.Name, encode(field, style)})
	}
	return record
}

func encodeMap(source reflect.Value, style Style) Value {
	record := Value{Kind: Record}
	for key, element := range source.Seq2() {
		value := encode(element, style)
		if keyed, ok := source.Interface().(SensitiveMap); ok {
			value = String(keyed.RedactedEntry(key.String()))
		}
		record.Fields = append(record.Fields, Field{key.String(), value})
	}
	slices.SortFunc(record.Fields, func(a, b Field) int { return strings.Compare(a.Name, b.Name) })
	return record
}
