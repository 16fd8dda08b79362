package condition

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

const (
	maxPlaceholders = 32
	// maxExpansion bounds what the placeholders of one template may add up to.
	maxExpansion = 1 << 20
)

// Template is text with expressions in it, each between "{{" and "}}".
type Template struct {
	Uses
	Parts []Part
}

// Part is plain text or, if it has a program, the source of a placeholder.
type Part struct {
	Text    string
	program *Program
}

// IsPlaceholder reports whether the part differs from request to request.
func (p Part) IsPlaceholder() bool { return p.program != nil }

// ParseTemplate reads a template that will be filled in at stage. "{{{{" stands
// for "{{". The caller bounds the size of text.
func ParseTemplate(text string, stage Stage) (*Template, error) {
	t := &Template{}
	for placeholders := 0; text != ""; {
		before, rest, opened := strings.Cut(text, "{{")
		if after, doubled := strings.CutPrefix(rest, "{{"); !opened || doubled {
			t.Parts = append(t.Parts, Part{Text: text[:len(text)-len(rest)]})
			text = after
			continue
		}
		if before != "" {
			t.Parts = append(t.Parts, Part{Text: before})
		}
		inside, after, closed := strings.Cut(rest, "}}")
		if !closed {
			return nil, errors.New(`a placeholder lacks its "}}"; write "{{{{" for a plain "{{"`)
		}
		placeholders++
		if placeholders > maxPlaceholders {
			return nil, fmt.Errorf("cannot hold more than %d placeholders", maxPlaceholders)
		}
		part, err := parsePlaceholder(strings.TrimSpace(inside), stage)
		if err != nil {
			return nil, fmt.Errorf("in {{%.40s}}: %w", inside, err)
		}
		t.Add(part.program.Uses)
		t.Parts = append(t.Parts, part)
		text = after
	}
	return t, nil
}

// MapPlaceholders returns a template's text with each placeholder's source replaced by what change returns for it.
func MapPlaceholders(text string, change func(source string) string) string {
	var out strings.Builder
	for {
		_, rest, opened := strings.Cut(text, "{{")
		if after, doubled := strings.CutPrefix(rest, "{{"); doubled {
			out.WriteString(text[:len(text)-len(after)])
			text = after
			continue
		}
		inside, after, closed := strings.Cut(rest, "}}")
		if !opened || !closed {
			return out.String() + text
		}
		out.WriteString(text[:len(text)-len(rest)] + change(inside) + "}}")
		text = after
	}
}

func parsePlaceholder(source string, stage Stage) (Part, error) {
	// Accept {{claim:NAME}}, the syntax of a route's request_headers.
	if name, found := strings.CutPrefix(source, "claim:"); found {
		source = "claims[" + strconv.Quote(name) + "]"
	}
	program, result, err := compile(source, stage)
	if err == nil && result != nil && result.Kind() == reflect.Map {
		err = errNotText
	}
	return Part{source, program}, err
}

var errNotText = errors.New("a placeholder must evaluate to text, a number, a boolean or a list of them")

// Expand fills in the template. It passes every part through escape, with its literal text or its value.
func (t *Template) Expand(in *Input, escape func(part Part, text string) (string, error)) (string, error) {
	var out strings.Builder
	for _, part := range t.Parts {
		text, err := part.value(in)
		if err == nil {
			text, err = escape(part, text)
		}
		switch {
		case err != nil:
			return "", err
		case len(t.Parts) == 1 && len(text) <= maxExpansion:
			return text, nil
		case out.Len()+len(text) > maxExpansion:
			return "", errTooMuchWork
		}
		out.WriteString(text)
	}
	return out.String(), nil
}

func (p Part) value(in *Input) (string, error) {
	if p.program == nil {
		return p.Text, nil
	}
	result, err := p.program.evaluate(in)
	if err != nil {
		return "", err
	}
	if amount, isFloat := result.(float64); isFloat && len(p.program.Quotas) > 0 {
		// textOf would print a million as 1e+06.
		return strconv.FormatFloat(amount, 'f', -1, 64), nil
	}
	if deepSize(result, maxExpansion) > maxExpansion {
		return "", errTooMuchWork
	}
	return textOf(result)
}

func textOf(result any) (string, error) {
	switch value := result.(type) {
	case nil:
		return "", nil
	case string:
		return value, nil
	case []string:
		return strings.Join(value, ","), nil
	case int, float64, bool:
		return fmt.Sprint(value), nil
	case []any:
		texts := make([]string, len(value))
		for i, item := range value {
			var err error
			texts[i], err = textOf(item)
			if err != nil {
				return "", err
			}
		}
		return strings.Join(texts, ","), nil
	}
	return "", errNotText
}
