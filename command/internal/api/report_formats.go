package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const mediaCSV = "text/csv"

// reportFormat spells a report. Its output is safe to print on a terminal.
type reportFormat interface {
	contentType() string
	head(*call, Report) []byte
	appendRow(line []byte, row ReportedKey, info *PeriodInfo, first bool) []byte
	tail() []byte
}

type reportFormatName string

// Choices implements schema.Enum.
func (reportFormatName) Choices() []string { return []string{"json", "csv"} }

func (name reportFormatName) format() reportFormat {
	if name == "csv" {
		return csvReport{}
	}
	return jsonReport{}
}

func appendAmount(line []byte, amount float64) []byte {
	return strconv.AppendFloat(line, amount, 'f', -1, 64)
}

// jsonReport is a Report in its envelope, with one key on a line.
type jsonReport struct{}

func (jsonReport) contentType() string { return mediaJSON }

// head opens the list of keys. The data comes last, so that only brackets follow that list.
func (jsonReport) head(c *call, report Report) []byte {
	// Neither holds anything that cannot be marshalled.
	wrapper, _ := json.Marshal(envelope[*struct{}]{RequestID: c.id, Warnings: c.warnings})
	fields, _ := json.Marshal(report)
	wrapper = bytes.Replace(wrapper, []byte(`"data":null,`), nil, 1)
	return fmt.Appendf(nil, `%s,"data":%s[`, bytes.TrimSuffix(wrapper, []byte("}")), bytes.TrimSuffix(fields, []byte("null}")))
}

func (jsonReport) tail() []byte { return []byte("\n]}}\n") }

func (jsonReport) appendRow(line []byte, row ReportedKey, _ *PeriodInfo, first bool) []byte {
	if !first {
		line = append(line, ',')
	}
	line = append(line, "\n"+`{"key":"`...)
	for _, r := range row.Key {
		if unicode.IsGraphic(r) && r != '"' && r != '\\' {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	line = appendAmount(append(line, `","used":`...), row.Used)
	line = appendAmount(append(line, `,"limit":`...), row.Limit)
	return append(line, '}')
}

// csvReport follows RFC 4180, but ends lines with a bare newline.
type csvReport struct{}

func (csvReport) contentType() string { return mediaCSV + "; charset=utf-8" }

func (csvReport) head(*call, Report) []byte { return []byte("key,used,limit,unit,period\n") }

func (csvReport) tail() []byte { return nil }

func (csvReport) appendRow(line []byte, row ReportedKey, info *PeriodInfo, _ bool) []byte {
	line = appendCell(line, row.Key)
	line = appendAmount(append(line, ','), row.Used)
	line = appendAmount(append(line, ','), row.Limit)
	line = append(append(line, ','), info.Unit...)
	line = append(append(line, ','), info.Period...)
	return append(line, '\n')
}

// appendCell writes a name that a client may have chosen. A spreadsheet shows a cell that starts with an
// apostrophe as text, so one goes before whatever could start a formula. One also goes before a name's own
// apostrophe, so that no two names read alike.
func appendCell(line []byte, text string) []byte {
	// Some spreadsheets split cells at a semicolon.
	quoted := strings.ContainsAny(text, `,;" `)
	if quoted {
		line = append(line, '"')
	}
	if first, _ := utf8.DecodeRuneInString(strings.TrimSpace(text)); strings.ContainsRune("=+-@'＝＋－＠", first) {
		line = append(line, '\'')
	}
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == '"':
			line = append(line, `""`...)
		case !unicode.IsGraphic(r) || (r == utf8.RuneError && size == 1):
			line = append(line, strings.Trim(strconv.Quote(text[:size]), `"`)...)
		default:
			line = append(line, text[:size]...)
		}
		text = text[size:]
	}
	if quoted {
		line = append(line, '"')
	}
	return line
}
