package fastlane

import (
	"bytes"
	"context"
	"net/http"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// parseResult says whether the bytes received so far are a head that the lane serves.
type parseResult uint8

const (
	// odd is anything that the lane does not take, whether it is valid or not.
	odd parseResult = iota
	// partial is an incomplete head that is plain so far.
	partial
	// plain is a whole head that has only one possible reading.
	plain
)

const maxFields = 100

// head is a request and the memory behind it.
type head struct {
	request http.Request
	url     url.URL
	header  http.Header
	values  []string
}

// The classes of bytes.
const (
	inToken = 1 << iota
	inValue
	inTarget
	// inBarePath marks those that net/url neither unescapes nor escapes.
	inBarePath
)

var classes = func() (table [256]uint8) {
	for i := range table {
		c := string([]byte{byte(i)})
		for class, member := range map[uint8]bool{
			inToken:    httpguts.ValidHeaderFieldName(c),
			inValue:    httpguts.ValidHeaderFieldValue(c),
			inTarget:   i > ' ' && i <= '~' && c != "#",
			inBarePath: (&url.URL{Path: "/" + c}).EscapedPath() == "/"+c,
		} {
			if member {
				table[i] |= class
			}
		}
	}
	return table
}()

// span returns how many bytes of a class text starts with.
func span(text string, class uint8) int {
	for i := range len(text) {
		if classes[text[i]]&class == 0 {
			return i
		}
	}
	return len(text)
}

var endOfHead = []byte("\r\n\r\n")

// parse reads the head at the start of data, and returns its size if it is plain. It checks every whole line
// even of an incomplete head, so an odd head is handed over without waiting for its end.
func (h *head) parse(ctx context.Context, data []byte) (int, parseResult) {
	size := bytes.Index(data, endOfHead) + len(endOfHead)
	if size < len(endOfHead) {
		size = bytes.LastIndexByte(data, '\n') + 1
		if size == 0 {
			return 0, partial
		}
	}
	h.request = *(&http.Request{Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: h.header, Body: http.NoBody}).WithContext(ctx)
	v := odd
	if fields, ok := h.parseRequestLine(string(data[:size])); ok {
		v = h.parseFields(fields)
	}
	if v != plain {
		h.reset()
	}
	return size, v
}

func (h *head) reset() {
	clear(h.header)
	clear(h.values)
	h.values = h.values[:0]
}

func (h *head) parseRequestLine(text string) (rest string, ok bool) {
	r := &h.request
	r.Method = text[:span(text, inToken)]
	rest = text[len(r.Method):]
	if r.Method == "" || r.Method == http.MethodConnect || !strings.HasPrefix(rest, " /") {
		return "", false
	}
	r.RequestURI = rest[1 : 1+span(rest[1:], inTarget)]
	rest, ok = strings.CutPrefix(rest[1+len(r.RequestURI):], " HTTP/1.1\r\n")
	return rest, ok && h.parseTarget()
}

func (h *head) parseTarget() bool {
	r := &h.request
	path := r.RequestURI[:span(r.RequestURI, inBarePath)]
	query := ""
	if rest := r.RequestURI[len(path):]; rest != "" {
		query = rest[1:]
		if rest[0] != '?' || query == "" {
			var err error
			r.URL, err = url.ParseRequestURI(r.RequestURI)
			return err == nil
		}
	}
	h.url = url.URL{Path: path, RawQuery: query}
	r.URL = &h.url
	return true
}

func (h *head) parseFields(text string) parseResult {
	for count := 0; text != "\r\n"; count++ {
		if text == "" {
			return partial
		}
		// text ends in a line feed, which is of no class, so neither span can reach its end.
		name := text[:span(text, inToken)]
		text = text[len(name):]
		if name == "" || text[0] != ':' || count == maxFields {
			return odd
		}
		value := text[1 : 1+span(text[1:], inValue)]
		var ended bool
		text, ended = strings.CutPrefix(text[1+len(value):], "\r\n")
		if !ended || !h.add(textproto.CanonicalMIMEHeaderKey(name), textproto.TrimString(value)) {
			return odd
		}
	}
	if h.request.Host == "" {
		return odd
	}
	return plain
}

// add reports whether a request with this field can be plain.
func (h *head) add(name, value string) bool {
	r := &h.request
	switch name {
	case "Host":
		first := r.Host == ""
		r.Host = value
		return first && value != "" && httpguts.ValidHostHeader(value)
	case "Content-Length":
		length, err := strconv.ParseUint(value, 10, 63)
		r.ContentLength = int64(length)
		if err != nil || h.header[name] != nil {
			return false
		}
	case "Connection":
		r.Close = r.Close || httpguts.HeaderValuesContainsToken([]string{value}, "close")
	case "Transfer-Encoding", "Trailer", "Expect", "Upgrade":
		return false
	}
	if earlier := h.header[name]; earlier != nil {
		h.header[name] = append(earlier, value)
		return true
	}
	h.values = append(h.values, value)
	last := len(h.values)
	h.header[name] = h.values[last-1 : last : last]
	return true
}
