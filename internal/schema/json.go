package schema

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/pace"
)

// MaxDepth bounds the nesting of any input.
const MaxDepth = 32

// ParseJSON reads one JSON value. It keeps the order of fields and refuses a repeated one.
func ParseJSON(data []byte) (Value, error) {
	if !utf8.Valid(data) {
		return Value{}, errors.New("the text is not valid UTF-8")
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	v, err := readJSON(decoder, 0)
	if errors.As(err, new(*json.SyntaxError)) {
		if line, fault := CheckJSON(data); fault != nil {
			return Value{}, fmt.Errorf("line %d: %w", line, fault)
		}
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return Value{}, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:decoder.InputOffset()], []byte("\n")), err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return Value{}, errors.New("more text follows the JSON value")
	}
	return v, nil
}

// These are the causes of syntax errors that a parser's own message hides.
var (
	ErrCommaInNumber = errors.New("a number with a comma is ambiguous: write it as in 1000 or 1.5")
	ErrCurlyQuotes   = errors.New(`curly quotes are not valid here; write straight ones, as in "text"`)
	ErrNoBreakSpace  = errors.New("a no-break space (U+00A0) is not valid here; write a plain space")
)

var groupedDigits = regexp.MustCompile(`\d,\d`)

// CheckJSON returns the line and the cause of the first syntax error in data, if it has one.
func CheckJSON(data []byte) (line int, fault error) {
	var syntax *json.SyntaxError
	if json.Valid(data) || !errors.As(json.Unmarshal(data, new(json.RawMessage)), &syntax) {
		return 0, nil
	}
	at := max(0, int(syntax.Offset)-1)
	line = 1 + bytes.Count(data[:at], []byte("\n"))
	switch culprit, _ := utf8.DecodeRune(data[at:]); {
	case strings.ContainsRune("“”‘’", culprit):
		return line, ErrCurlyQuotes
	case culprit == '\u00a0':
		return line, ErrNoBreakSpace
	case len(bytes.TrimSpace(data)) == 0:
		return line, errors.New("the text is empty")
	case culprit == '`' && bytes.HasPrefix(data[at:], []byte("```")):
		return line, errors.New("remove the ``` of Markdown")
	case culprit == '#' || bytes.HasPrefix(data[at:], []byte("//")) || bytes.HasPrefix(data[at:], []byte("/*")):
		return line, errors.New("JSON has no comments")
	case (culprit == '}' || culprit == ']') && bytes.HasSuffix(bytes.TrimSpace(data[:at]), []byte(",")):
		return line, errors.New("JSON allows no comma after the last item")
	case at >= 2 && groupedDigits.Match(data[at-2:at+1]):
		return line, ErrCommaInNumber
	}
	return line, syntax
}

func readJSON(decoder *json.Decoder, depth int) (Value, error) {
	token, err := decoder.Token()
	if err != nil {
		return Value{}, err
	}
	switch t := token.(type) {
	case string:
		return String(t), nil
	case json.Number:
		return Value{Kind: Number, Text: t.String()}, nil
	case bool:
		return Value{Kind: Bool, Text: strconv.FormatBool(t)}, nil
	case json.Delim:
		if depth >= MaxDepth {
			return Value{}, fmt.Errorf("nested more than %d deep", MaxDepth)
		}
		if t == '[' {
			return readJSONList(decoder, depth+1)
		}
		return readJSONRecord(decoder, depth+1)
	default:
		return Value{}, nil
	}
}

func readJSONList(decoder *json.Decoder, depth int) (Value, error) {
	list := Value{Kind: List}
	for decoder.More() {
		item, err := readJSON(decoder, depth)
		if err != nil {
			return Value{}, err
		}
		list.Items = append(list.Items, item)
	}
	_, err := decoder.Token()
	return list, err
}

func readJSONRecord(decoder *json.Decoder, depth int) (Value, error) {
	pace.Yield()
	record := Value{Kind: Record}
	seen := map[string]bool{}
	for decoder.More() {
		name, err := readJSON(decoder, depth)
		if err != nil {
			return Value{}, err
		}
		if seen[name.Text] {
			return Value{}, fmt.Errorf("field %q is given twice", name.Text)
		}
		seen[name.Text] = true
		value, err := readJSON(decoder, depth)
		if err != nil {
			return Value{}, err
		}
		record.Fields = append(record.Fields, Field{name.Text, value})
	}
	_, err := decoder.Token()
	return record, err
}

// UnmarshalJSON implements json.Unmarshaler.
func (v *Value) UnmarshalJSON(data []byte) (err error) {
	*v, err = ParseJSON(data)
	return err
}

// MarshalJSON implements json.Marshaler.
func (v Value) MarshalJSON() ([]byte, error) { return v.appendJSON(nil), nil }

func (v Value) appendJSON(out []byte) []byte {
	switch v.Kind {
	case Text:
		quoted, _ := json.Marshal(v.Text) // a string always marshals
		return append(out, quoted...)
	case Number, Bool:
		return append(out, v.Text...)
	case List:
		out = append(out, '[')
		for i, item := range v.Items {
			if i > 0 {
				out = append(out, ',')
			}
			out = item.appendJSON(out)
		}
		return append(out, ']')
	case Record:
		out = append(out, '{')
		for i, f := range v.Fields {
			if i > 0 {
				out = append(out, ',')
			}
			out = f.Value.appendJSON(append(String(f.Name).appendJSON(out), ':'))
		}
		return append(out, '}')
	default:
		return append(out, "null"...)
	}
}
