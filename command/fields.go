package command

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

// fieldParser builds a request's body from arguments. The server validates the values.
type fieldParser struct {
	process
	family    family
	body      schema.Value
	stdinUsed bool
	// given holds the fields that an argument has set. A second argument for one of them appends to the list.
	given map[string]bool
}

// parseFields reads FIELD=VALUE, @FILE and "-". A FIELD=VALUE overrides the same
// field from a file, in whichever order they are given. The fields in unset become null.
func (p process) parseFields(args []string, f family, unset ...string) (schema.Value, error) {
	parser := fieldParser{process: p, family: f, body: schema.Value{Kind: schema.Record}, given: map[string]bool{}}
	for _, arg := range args {
		if isSource(arg) {
			if err := parser.addObject(arg); err != nil {
				return schema.Value{}, err
			}
		}
	}
	for _, name := range unset {
		if err := parser.set(name, func(schema.Value, reflect.Type) (schema.Value, error) { return schema.Value{}, nil }); err != nil {
			return schema.Value{}, err
		}
	}
	for i, arg := range args {
		name, text, found := strings.Cut(arg, "=")
		switch {
		case isSource(arg):
		case !found || name == "":
			// The error does not quote the argument, which may be part of an unquoted password.
			return schema.Value{}, fmt.Errorf("argument %d must look like rate=100, @file.json or -; quote a value that contains spaces", i+1)
		default:
			if err := parser.addField(name, text); err != nil {
				return schema.Value{}, err
			}
		}
	}
	return parser.body, nil
}

func isSource(arg string) bool { return arg == "-" || strings.HasPrefix(arg, "@") }

// read returns the text that "-" or "@FILE" stands for.
func (p *fieldParser) read(source string) ([]byte, error) {
	if source != "-" {
		return textfile.Read(source[1:])
	}
	if p.stdinUsed {
		return nil, errors.New("standard input can be read only once")
	}
	p.stdinUsed = true
	return textfile.ReadAll(p.stdin)
}

func (p *fieldParser) addObject(source string) error {
	text, err := p.read(source)
	if err != nil {
		return err
	}
	object, err := schema.ParseJSON(text)
	if err == nil && object.Kind != schema.Record {
		err = fmt.Errorf("expected an object, not %s", object.Kind)
	}
	if source == "-" {
		source = "@standard input"
	}
	if err != nil {
		return fmt.Errorf("%s is not a JSON object: %w", source[1:], err)
	}
	// Unwrap the envelope, so that the output of "read -format=json" can be written back.
	if _, enveloped := object.Get("request_id"); enveloped {
		object, _ = object.Get("data")
	}
	for _, f := range object.Fields {
		p.body = p.body.With(f.Name, f.Value)
	}
	return nil
}

func (p *fieldParser) addField(name, text string) error {
	parse := func(t reflect.Type) (schema.Value, error) { return parseValue(text, t) }
	switch {
	case isSource(text):
		input, err := p.readInput(text)
		if err != nil {
			return schema.Within(name, err)
		}
		parse = func(t reflect.Type) (schema.Value, error) { return p.parseInput(name, input, t) }
	case strings.HasPrefix(text, `\@`) || text == `\-`:
		text = text[1:]
	case text == "" && narrowsAccess.MatchString(name):
		p.warn(name + " is empty, so it restricts nothing; if a shell variable was meant to fill it, write the object again")
	}
	repeated := p.given[name]
	p.given[name] = true
	return p.set(name, func(old schema.Value, t reflect.Type) (schema.Value, error) {
		value, err := parse(t)
		switch {
		case !repeated || err != nil:
			return value, err
		case t != nil && !schema.TakesList(t):
			return value, errors.New("is given twice")
		default:
			return schema.Value{Kind: schema.List, Items: slices.Concat(itemsOf(old), itemsOf(value))}, nil
		}
	})
}

// narrowsAccess matches the fields that say who may use a route.
var narrowsAccess = regexp.MustCompile(`(^|\.)(ip_filter\.(allow|deny)|auth\.(required|users|roles|scopes|external))$`)

// readInput reads the value that "-" or "@FILE" stands for.
func (p *fieldParser) readInput(source string) (config.Input, error) {
	content, err := p.read(source)
	input := config.Input{Name: source[1:], Text: strings.TrimRight(string(content), "\r\n")}
	if source == "-" {
		input.Name = "standard input"
	}
	return input, err
}

// parseInput returns the value that input gives to the field called name.
func (p *fieldParser) parseInput(name string, input config.Input, t reflect.Type) (schema.Value, error) {
	first, _, _ := strings.Cut(name, ".")
	switch {
	case config.IsList(t):
		return input.List()
	case input.IsEmpty() && !config.MayBeEmpty(first):
		return schema.Value{}, fmt.Errorf("%s is empty; if that is meant, leave the field out", input.Name)
	}
	if warning := input.Warning(t); warning != "" {
		p.warn(name + ": " + warning)
	}
	return parseValue(input.Text, t)
}

func itemsOf(v schema.Value) []schema.Value {
	if v.Kind == schema.List {
		return v.Items
	}
	return []schema.Value{v}
}

// parseValue reads JSON where the field is a list, a map or a block and the text starts like one.
func parseValue(text string, t reflect.Type) (schema.Value, error) {
	if t == nil {
		return schema.String(text), nil
	}
	trimmed := strings.TrimSpace(text)
	list := schema.TakesList(t) && strings.HasPrefix(trimmed, "[") && strings.HasSuffix(trimmed, "]")
	if t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if list || ((t.Kind() == reflect.Struct || t.Kind() == reflect.Map || t.Kind() == reflect.Pointer) && strings.HasPrefix(trimmed, "{")) {
		value, err := schema.ParseJSON([]byte(text))
		if err != nil {
			return value, fmt.Errorf(`starts like JSON, as in ["a", "b"], but is not: %w`, err)
		}
		return value, nil
	}
	return schema.String(text), nil
}

// update makes a field's new value from its old one and its type, which is nil for an unknown field.
type update func(schema.Value, reflect.Type) (schema.Value, error)

func (p *fieldParser) set(name string, change update) (err error) {
	first, _, _ := strings.Cut(name, ".")
	var owner reflect.Type
	for _, info := range slices.Backward(p.family) {
		if fieldType(policy.StructOf(info), first) != nil {
			owner = policy.StructOf(info)
		}
	}
	steps := strings.Split(name, ".")
	if len(steps) > schema.MaxDepth {
		return fmt.Errorf("a field name may have at most %d parts between dots", schema.MaxDepth)
	}
	p.body, err = setField(p.body, owner, steps, change)
	return schema.Within(name, err)
}

// setField returns v, a value for the type t, with the field that steps lead to changed.
func setField(v schema.Value, t reflect.Type, steps []string, change update) (schema.Value, error) {
	for t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if len(steps) == 0 {
		return change(v, t)
	}
	var inner reflect.Type
	switch {
	case t == nil:
	case t.Kind() == reflect.Slice:
		return setItem(v, t.Elem(), steps, change)
	case t.Kind() == reflect.Map:
		// A map's key may hold dots.
		inner = t.Elem()
		steps = []string{strings.Join(steps, ".")}
	case t.Kind() == reflect.Struct:
		inner = fieldType(t, steps[0])
	}
	if v.Kind != schema.Null && v.Kind != schema.Record {
		return v, errors.New("is given both as one value and in parts")
	}
	old, _ := v.Get(steps[0])
	value, err := setField(old, inner, steps[1:], change)
	return v.With(steps[0], value), err
}

func setItem(list schema.Value, element reflect.Type, steps []string, change update) (schema.Value, error) {
	var items []schema.Value
	if list.Kind != schema.Null {
		items = slices.Clone(itemsOf(list))
	}
	i, err := strconv.Atoi(steps[0])
	if err != nil || i < 0 || i > len(items) {
		return list, fmt.Errorf("the items of a list are numbered in order from 0, so %q must be at most %d", steps[0], len(items))
	}
	if i == len(items) {
		items = append(items, schema.Value{})
	}
	items[i], err = setField(items[i], element, steps[1:], change)
	return schema.Value{Kind: schema.List, Items: items}, err
}

func fieldType(t reflect.Type, name string) reflect.Type {
	for _, spec := range schema.Specs(t) {
		switch {
		case spec.Name != name:
		case spec.Block != "" && spec.Repeated:
			return reflect.SliceOf(spec.Type)
		default:
			return spec.Type
		}
	}
	return nil
}

// record returns a body from alternating names and values. It omits empty values.
func record(pairs ...string) schema.Value {
	body := schema.Value{Kind: schema.Record}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			body = body.With(pair[0], schema.String(pair[1]))
		}
	}
	return body
}
