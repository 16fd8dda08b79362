package audit

import (
	"encoding/json"
	"slices"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

const (
	// defaultSyslogEntrySize is below the 8,096 bytes at which rsyslog cuts a message.
	defaultSyslogEntrySize = 8000
	// defaultUDPEntrySize fits in one datagram.
	defaultUDPEntrySize = 65000
	// chainFieldsSize bounds what chain.append adds to a body.
	chainFieldsSize = 224
)

// maxBodySize is the size of the largest entry, before it is signed, that fits the device's max_entry_size.
func maxBodySize(s *settings.AuditDevice) int {
	switch {
	case s.Type == "syslog":
		return int(s.MaxEntrySize.Or(defaultSyslogEntrySize)) - syslog.MaxHeaderSize - chainFieldsSize
	case s.Network == "udp":
		return int(s.MaxEntrySize.Or(defaultUDPEntrySize)) - chainFieldsSize
	default:
		return int(s.MaxEntrySize.Or(settings.MaxAuditEntrySize)) - chainFieldsSize
	}
}

// shorten returns an entry of at most maxSize bytes. It must come before the entry is signed. It cuts the longest
// texts and lists first, so that what says who did what stays, and marks the entry as "truncated".
func shorten(body []byte, maxSize int) []byte {
	if len(body) <= maxSize {
		return body
	}
	whole, err := schema.ParseJSON(body)
	if err != nil {
		// The body of an admin call may be nested too deeply to be read again inside an entry.
		whole = withoutBodies(body)
	}
	whole = whole.With("truncated", schema.Value{Kind: schema.Bool, Text: "true"})
	for length := maxSize * 3 / 4; length > 0; length = length * 2 / 3 {
		if short, _ := cutValue(whole, length, 0).MarshalJSON(); len(short) <= maxSize {
			return short
		}
	}
	bare := schema.Value{}
	for _, name := range []string{"time", "type", "event", "node", "truncated"} {
		if value, ok := whole.Get(name); ok {
			bare = bare.With(name, value)
		}
	}
	short, _ := bare.MarshalJSON() // it was parsed from JSON
	return short
}

// cutValue cuts each text in v to length bytes. It cuts lists, and the objects that a client chose, in proportion.
func cutValue(v schema.Value, length, depth int) schema.Value {
	const (
		// Texts up to the size of a timestamp or a request's id stay whole.
		minLength = 40
		// bytesPerItem is a guess, which only decides how soon lists are cut.
		bytesPerItem = 32
		// An entry's own fields are at depths 1 and 2.
		ownDepth = 2
	)
	maxItems := length / bytesPerItem
	switch v.Kind {
	case schema.Text:
		v.Text = cutText(v.Text, max(length, minLength))
	case schema.List:
		v.Items = slices.Clone(v.Items[:min(len(v.Items), maxItems)])
		for i, item := range v.Items {
			v.Items[i] = cutValue(item, length, depth+1)
		}
	case schema.Record:
		if depth >= ownDepth {
			v.Fields = v.Fields[:min(len(v.Fields), maxItems)]
		}
		v.Fields = slices.Clone(v.Fields)
		for i, field := range v.Fields {
			v.Fields[i].Value = cutValue(field.Value, length, depth+1)
		}
	}
	return v
}

// cutText ends a longer text with "..." after at most length bytes, between two characters.
func cutText(text string, length int) string {
	if len(text) <= length {
		return text
	}
	for length > 0 && !utf8.RuneStart(text[length]) {
		length--
	}
	return text[:length] + "..."
}

// withoutBodies reads an entry, but not the "data" of its request and response.
func withoutBodies(body []byte) schema.Value {
	type ignored struct{}
	var e struct {
		entry
		Request struct {
			request
			Data *ignored `json:"data,omitempty"`
		} `json:"request"`
		Response struct {
			response
			Data *ignored `json:"data,omitempty"`
		} `json:"response"`
	}
	_ = json.Unmarshal(body, &e) // a field that cannot be read stays empty
	e.entry.Request = &e.Request.request
	e.entry.Response = &e.Response.response
	v, _ := schema.ParseJSON(e.encode()) // it is now shallow
	return v
}
