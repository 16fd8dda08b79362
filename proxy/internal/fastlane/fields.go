package fastlane

import (
	"net/http"
	"net/textproto"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

func appendStatusLine(out []byte, status int) []byte {
	out = strconv.AppendInt(append(out, "HTTP/1.1 "...), int64(status), 10)
	if text := http.StatusText(status); text != "" {
		out = append(append(out, ' '), text...)
	} else {
		out = strconv.AppendInt(append(out, " status code "...), int64(status), 10)
	}
	return append(out, "\r\n"...)
}

// appendField drops a bad name and turns line ends in a value into spaces, as net/http does, so no text can start a field.
func appendField(out []byte, name string, values ...string) []byte {
	if name == "" || span(name, inToken) < len(name) {
		return out
	}
	for _, value := range values {
		out = append(append(out, name...), ": "...)
		start := len(out)
		out = append(out, textproto.TrimString(value)...)
		for i, c := range out[start:] {
			if c == '\r' || c == '\n' {
				out[start+i] = ' '
			}
		}
		out = append(out, "\r\n"...)
	}
	return out
}

// date is the Date field, formatted once a second.
type date struct {
	until monotime.Time
	field []byte
}

func (d *date) appendField(out []byte) []byte {
	if at := monotime.Now(); at >= d.until || d.field == nil {
		t := time.Now()
		d.until = at.Add(time.Second - time.Duration(t.Nanosecond()))
		d.field = append(t.UTC().AppendFormat(append(d.field[:0], "Date: "...), http.TimeFormat), "\r\n"...)
	}
	return append(out, d.field...)
}
