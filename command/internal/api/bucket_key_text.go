package api

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/authd-proxy/authd/quota"
)

// A client chooses the bytes of a header, so a bucket key need not be UTF-8. JSON cannot carry such a key.

// escapeKey returns a key that is UTF-8 as it is. In any other, it writes each stray byte and each backslash as in \xe9.
func escapeKey(key string) string {
	if utf8.ValidString(key) {
		return key
	}
	var escaped strings.Builder
	for len(key) > 0 {
		r, size := utf8.DecodeRuneInString(key)
		if r == '\\' || (r == utf8.RuneError && size == 1) {
			fmt.Fprintf(&escaped, `\x%02x`, key[0])
		} else {
			escaped.WriteString(key[:size])
		}
		key = key[size:]
	}
	return escaped.String()
}

var escapedByte = regexp.MustCompile(`\\x[0-9a-f]{2}`)

// parseShownKey is ParseKey for a text that escapeKey may have made.
func parseShownKey(d *quota.Definition, text string) []quota.Key {
	keys := d.ParseKey(text)
	raw := escapedByte.ReplaceAllStringFunc(text, func(escape string) string {
		value, _ := strconv.ParseUint(escape[2:], 16, 8) // the pattern admits only a byte
		return string([]byte{byte(value)})
	})
	if raw != text && escapeKey(raw) == text {
		keys = append(keys, d.ParseKey(raw)[0])
	}
	return keys
}
