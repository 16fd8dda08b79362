package upstream

import (
	"bytes"
	"net/http"
	"net/textproto"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// plainHead is the head of a final HTTP/1.1 response that has only one possible
// reading. Any other head is called odd, and net/http parses it.
type plainHead struct {
	text   string
	fields []fieldSpan
	status int
	// length is -1 if there is no Content-Length.
	length         int64
	chunked, close bool
	trailer        http.Header
}

// fieldSpan locates a field in the head, which is no longer than responseBufferSize.
type fieldSpan struct{ name, colon, value, end uint16 }

type parseResult uint8

const (
	headPlain parseResult = iota
	headIncomplete
	headOdd
)

// tokenBytes and valueBytes say which bytes may be in a field's name and in its value.
var tokenBytes, valueBytes = func() (token, value [256]bool) {
	for c := range 256 {
		token[c] = httpguts.IsTokenRune(rune(c))
		value[c] = c == '\t' || (c >= ' ' && c != 0x7f)
	}
	return token, value
}()

// parse reads the head at the start of data, and returns its size. It rewrites header names in data to
// their canonical case, which does no harm if net/http then parses the same bytes.
func (h *plainHead) parse(data []byte) (size int, parsed parseResult) {
	*h = plainHead{fields: h.fields[:0], length: -1}
	for first := true; ; first = false {
		length := bytes.IndexByte(data[size:], '\n') - 1
		switch {
		case length < -1:
			return 0, headIncomplete
		case length < 0 || data[size+length] != '\r':
			return 0, headOdd
		case length == 0 && !first:
			if (h.chunked && h.length >= 0) || (h.trailer != nil && !h.chunked) {
				return 0, headOdd
			}
			h.text = string(data[:size])
			return size + 2, headPlain
		case first && !h.parseStatus(data[:length]), !first && !h.parseField(data[size:size+length], size):
			return 0, headOdd
		}
		size += length + 2
	}
}

func (h *plainHead) parseStatus(line []byte) bool {
	const version = "HTTP/1.1 "
	const end = len(version) + 3
	if len(line) < end || string(line[:len(version)]) != version || (len(line) > end && line[end] != ' ') {
		return false
	}
	h.status = int(parseDecimal(line[len(version):end]))
	return h.status >= http.StatusOK && allValueBytes(line[end:])
}

func (h *plainHead) parseField(line []byte, offset int) bool {
	colon := 0
	for upper := true; colon < len(line) && tokenBytes[line[colon]]; colon++ {
		c := line[colon]
		if (upper && 'a' <= c && c <= 'z') || (!upper && 'A' <= c && c <= 'Z') {
			line[colon] = c ^ 0x20
		}
		upper = c == '-'
	}
	if colon == 0 || colon == len(line) || line[colon] != ':' {
		return false
	}
	start := colon + 1
	end := len(line)
	for start < end && (line[start] == ' ' || line[start] == '\t') {
		start++
	}
	for start < end && (line[end-1] == ' ' || line[end-1] == '\t') {
		end--
	}
	h.fields = append(h.fields, fieldSpan{uint16(offset), uint16(offset + colon), uint16(offset + start), uint16(offset + end)})
	return allValueBytes(line[start:end]) && h.interpret(line[:colon], line[start:end])
}

// interpret records what a field says about the message's framing. It
// reports false if the field makes the head odd.
func (h *plainHead) interpret(name, value []byte) bool {
	switch string(name) {
	case "Content-Length":
		repeated := h.length >= 0
		h.length = parseDecimal(value)
		return !repeated && h.length >= 0
	case "Transfer-Encoding":
		repeated := h.chunked
		h.chunked = true
		return !repeated && equalFold(value, "chunked")
	case "Connection":
		h.close = h.close || equalFold(value, "close")
		return equalFold(value, "keep-alive") || equalFold(value, "close")
	case "Trailer":
		return h.declareTrailers(string(value))
	}
	return true
}

func (h *plainHead) declareTrailers(names string) bool {
	if h.trailer == nil {
		h.trailer = http.Header{}
	}
	for name := range strings.SplitSeq(names, ",") {
		name = http.CanonicalHeaderKey(textproto.TrimString(name))
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidTrailerHeader(name) {
			return false
		}
		h.trailer[name] = nil
	}
	return true
}

// addTo adds the end-to-end fields to header, with one allocation for all their values.
func (h *plainHead) addTo(header http.Header) {
	values := make([]string, len(h.fields))
	for i, f := range h.fields {
		if name := h.text[f.name:f.colon]; !httpheader.IsHopByHop(name) {
			values[i] = h.text[f.value:f.end]
			addValues(header, name, values[i:i+1:i+1])
		}
	}
}

func allValueBytes(text []byte) bool {
	for _, c := range text {
		if !valueBytes[c] {
			return false
		}
	}
	return true
}

// parseDecimal returns -1 for anything but 1 to 18 digits.
func parseDecimal(digits []byte) (n int64) {
	if len(digits) == 0 || len(digits) > 18 {
		return -1
	}
	for _, c := range digits {
		if c < '0' || c > '9' {
			return -1
		}
		n = n*10 + int64(c-'0')
	}
	return n
}

// equalFold compares ignoring ASCII case only. bytes.EqualFold would take the Kelvin sign (U+212A) for a "k".
func equalFold(text []byte, lower string) bool {
	if len(text) != len(lower) {
		return false
	}
	for i, c := range text {
		if c != lower[i] && (c < 'A' || c > 'Z' || c|0x20 != lower[i]) {
			return false
		}
	}
	return true
}
