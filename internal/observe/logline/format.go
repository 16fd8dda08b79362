// Package logline formats a finished request as one line of an access log. It masks credentials, and escapes
// text from clients so that it cannot end a field or the line.
package logline

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const (
	maxTemplateSize = 4096
	// maxValueSize is where a value is cut off, before it is escaped.
	maxValueSize = 2048
)

// Format is a compiled layout of a line. It is safe for concurrent use.
type Format struct {
	parts []part
	// end is the literal text after the last field.
	end string
}

// part is a field and the text before it.
type part struct {
	before string
	field
	escape func([]byte, string) []byte
	inJSON bool
}

// Append adds the line for r, with its newline.
func (f *Format) Append(b []byte, r *traffic.Record) []byte {
	for i := range f.parts {
		p := &f.parts[i]
		b = append(b, p.before...)
		switch {
		case p.plain != nil:
			b = p.plain(b, r)
		case p.list != nil:
			b = p.appendList(b, p.list(r))
		default:
			value := p.text(r)
			b = p.escape(b, value[:min(len(value), maxValueSize)])
		}
	}
	return append(append(b, f.end...), '\n')
}

func (p *part) appendList(b []byte, items []string) []byte {
	if !p.inJSON && len(items) == 0 {
		return p.escape(b, "")
	}
	var opening, quote, closing string
	if p.inJSON {
		opening = "["
		quote = `"`
		closing = "]"
	}
	b = append(b, opening...)
	for i, item := range items {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(p.escape(append(b, quote...), item), quote...)
	}
	return append(b, closing...)
}

// JSON returns the format with every field, and these headers.
func JSON(request, response []policy.HeaderName) *Format {
	f := &Format{}
	f.addObject("{", jsonFields)
	f.addCallFields()
	for _, captured := range []struct {
		key   string
		names []policy.HeaderName
		field func(string) field
	}{{"request_headers", request, requestHeader}, {"response_headers", response, responseHeader}} {
		var fields []field
		for _, name := range slices.Compact(slices.Sorted(slices.Values(captured.names))) {
			fields = append(fields, captured.field(string(name)))
		}
		if len(fields) > 0 {
			f.addObject(`,"`+captured.key+`":{`, fields)
			f.end += "}"
		}
	}
	f.end += "}"
	return f
}

// addCallFields adds the fields that only the line of a call to an LLM API has.
func (f *Format) addCallFields() {
	call := &Format{}
	call.addObject(",", callFields)
	appendCall := func(b []byte, r *record) []byte {
		if r.Model == "" && r.Usage == nil {
			return b
		}
		return bytes.TrimSuffix(call.Append(b, r), []byte("\n"))
	}
	f.parts = append(f.parts, part{before: f.end, field: field{plain: appendCall}, inJSON: true})
	f.end = ""
}

func (f *Format) addObject(prefix string, fields []field) {
	for _, field := range fields {
		var quote string
		if field.quoted || field.text != nil {
			quote = `"`
		}
		f.parts = append(f.parts, part{f.end + prefix + `"` + field.name + `":` + quote, field, escapeJSON, true})
		f.end = quote
		prefix = ","
	}
}

// Parse reads a template of at most 4096 bytes, in which "{{{{" stands for "{{".
func Parse(template string) (*Format, error) {
	if len(template) > maxTemplateSize || strings.ContainsFunc(template, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }) {
		return nil, fmt.Errorf("must be one line of at most %d bytes", maxTemplateSize)
	}
	f := &Format{}
	quotes := 0
	for {
		before, rest, opened := strings.Cut(template, "{{")
		f.end += before
		quotes += strings.Count(before, `"`)
		if !opened {
			return f, nil
		}
		if after, doubled := strings.CutPrefix(rest, "{{"); doubled {
			f.end += "{{"
			template = after
			continue
		}
		name, after, closed := strings.Cut(rest, "}}")
		if !closed {
			return nil, errors.New(`a placeholder lacks its "}}"; write "{{{{" for a plain "{{"`)
		}
		field, err := fieldNamed(strings.TrimSpace(name))
		if err != nil {
			return nil, err
		}
		f.parts = append(f.parts, part{f.end, field, escapeText(quotes%2 == 1), false})
		f.end = ""
		template = after
	}
}

func fieldNamed(name string) (field, error) {
	kind, rest, _ := strings.Cut(name, ":")
	if capture := map[string]func(string) field{"header": requestHeader, "response_header": responseHeader}[kind]; capture != nil && rest != "" {
		var header policy.HeaderName
		err := header.Parse(rest)
		return capture(string(header)), err
	}
	var names []string
	for _, f := range templateFields {
		names = append(names, f.name)
		if f.name == name {
			return f, nil
		}
	}
	return field{}, fmt.Errorf("there is no field %.40q%s", name, schema.Suggest(name, names))
}

// escapeText returns the escaper of a template's field. Outside quotes it also escapes spaces, which separate
// the fields there.
func escapeText(inQuotes bool) func([]byte, string) []byte {
	return func(b []byte, value string) []byte {
		const hex = "0123456789ABCDEF"
		if value == "" {
			return append(b, '-')
		}
		for _, c := range []byte(value) {
			if c < ' ' || c > '~' || c == '"' || c == '\\' || (c == ' ' && !inQuotes) {
				b = append(b, '\\', 'x', hex[c>>4], hex[c&15])
			} else {
				b = append(b, c)
			}
		}
		return b
	}
}

// escapeJSON writes only printable ASCII, so that a value cannot hold a Unicode line separator or a terminal
// escape sequence.
func escapeJSON(b []byte, value string) []byte {
	for _, r := range value {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r >= ' ' && r <= '~':
			b = append(b, byte(r))
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				b = fmt.Appendf(b, `\u%04x`, unit)
			}
		}
	}
	return b
}
