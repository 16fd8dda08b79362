package command

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/schema"
)

// escape replaces control and invisible characters, except those in keep, with
// escape sequences, so that text from users cannot control the terminal.
func escape(text, keep string) string {
	var escaped strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) || strings.ContainsRune(keep, r) {
			escaped.WriteRune(r)
		} else {
			escaped.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return escaped.String()
}

// printf prints one escaped line to standard output.
func (p process) printf(format string, args ...any) {
	printLine(p.stdout, fmt.Sprintf(format, args...))
}

// eprintf prints one escaped line to standard error.
func (p process) eprintf(format string, args ...any) {
	printLine(p.stderr, fmt.Sprintf(format, args...))
}

func (p process) warn(warnings ...string) {
	for _, warning := range warnings {
		p.eprintf("WARNING: %s", escape(warning, ""))
	}
}

// printLine ignores a failure, which checkedOutput reports for standard output.
func printLine(w io.Writer, line string) { _, _ = fmt.Fprintln(w, escape(line, "\n\t")) }

// succeed reports a change that has no results. With -format=json it prints nothing.
func (in *invocation) succeed(format string, args ...any) error {
	if in.shared.format != "json" {
		in.printf("Success! "+format, args...)
	}
	return nil
}

// show prints an answer as -field and -format ask, and otherwise with table.
func (in *invocation) show(answer *client.Answer, table func() error) error {
	in.warn(answer.Warnings...)
	switch {
	case in.shared.field != "":
		return in.printField(answer)
	case in.shared.format == "json":
		return in.printJSON(answer.Body)
	default:
		return table()
	}
}

// showFields prints an answer whose table has a row for each field.
func (in *invocation) showFields(answer *client.Answer) error {
	return in.show(answer, func() error { return in.printFields(flatten("", answer.Data)) })
}

func (in *invocation) printFields(fields []schema.Field) error {
	slices.SortStableFunc(fields, func(a, b schema.Field) int { return strings.Compare(a.Name, b.Name) })
	var rows [][]string
	for _, f := range fields {
		rows = append(rows, []string{f.Name, formatValue(f.Value)})
	}
	return in.printTable([]string{"Key", "Value"}, rows)
}

// flatten lists the values inside v under their dotted names, such as match.path_prefix.
func flatten(name string, v schema.Value) []schema.Field {
	parts := v.Fields
	if len(v.Items) > 0 && v.Items[0].Kind == schema.Record {
		for i, item := range v.Items {
			parts = append(parts, schema.Field{Name: strconv.Itoa(i), Value: item})
		}
	}
	if len(parts) == 0 {
		return []schema.Field{{Name: name, Value: v}}
	}
	var fields []schema.Field
	for _, part := range parts {
		fields = append(fields, flatten(strings.TrimPrefix(name+"."+part.Name, "."), part.Value)...)
	}
	return fields
}

func formatValue(v schema.Value) string {
	switch v.Kind {
	case schema.List:
		items := make([]string, len(v.Items))
		for i, item := range v.Items {
			items[i] = formatValue(item)
		}
		return "[" + strings.Join(items, " ") + "]"
	case schema.Record:
		encoded, _ := v.MarshalJSON() // a Value always marshals
		return string(encoded)
	default:
		return v.Text
	}
}

func (in *invocation) printTable(header []string, rows [][]string) error {
	rule := make([]string, len(header))
	for i, title := range header {
		rule[i] = strings.Repeat("-", len(title))
	}
	const gap = 4
	table := tabwriter.NewWriter(in.stdout, 0, 0, gap, ' ', 0)
	for _, row := range append([][]string{header, rule}, rows...) {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = escape(cmp.Or(cell, "n/a"), "")
		}
		if _, err := fmt.Fprintln(table, strings.Join(cells, "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

// printField prints the value that -field names. Unless the output is a terminal,
// the value is not escaped and no newline follows it, so that a script gets it exactly.
func (in *invocation) printField(answer *client.Answer) error {
	fields := slices.Concat(answer.Data.Fields, flatten("", answer.Data), answer.Body.Fields)
	var names []string
	for _, f := range fields {
		names = append(names, f.Name)
		if f.Name != in.shared.field {
			continue
		}
		if in.shared.format == "json" {
			return in.printJSON(f.Value)
		}
		text := formatValue(f.Value)
		if isTerminal(in.stdout) {
			text = escape(text, "\n\t") + "\n"
		}
		_, err := io.WriteString(in.stdout, text)
		return err
	}
	return fmt.Errorf("the answer has no field %q%s", in.shared.field, schema.Suggest(in.shared.field, names))
}

func (in *invocation) printJSON(v schema.Value) error {
	encoded, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	// encoding/json leaves some control characters unescaped, and a terminal would act on them.
	var out bytes.Buffer
	for _, r := range string(encoded) + "\n" {
		if unicode.IsGraphic(r) || r == '\n' {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err = out.WriteTo(in.stdout)
	return err
}
