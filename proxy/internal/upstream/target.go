package upstream

import (
	"encoding/base64"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// target is what a server's URL adds to each request.
type target struct {
	host  string
	base  string
	query string
	// enforced holds the decoded names in query that a client may not send.
	enforced []string
	// authorization is the header that carries the URL's credentials.
	authorization string
}

func newTarget(u policy.Location, merged []string) target {
	t := target{host: u.Host, base: u.Path, query: u.Query}
	for argument := range strings.SplitSeq(t.query, "&") {
		if name := argumentName(argument); argument != "" && !slices.Contains(merged, name) {
			t.enforced = append(t.enforced, name)
		}
	}
	if u.User != nil {
		password, _ := u.User.Password()
		t.authorization = "Basic " + base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password))
	}
	return t
}

// appendPath appends the base path and path, with one slash between them.
func (t *target) appendPath(b []byte, path string) []byte {
	if path == "" && t.base != "" {
		return append(b, t.base...)
	}
	b = append(b, strings.TrimSuffix(t.base, "/")...)
	if !strings.HasPrefix(path, "/") {
		b = append(b, '/')
	}
	return append(b, path...)
}

// appendQuery appends "?", the URL's arguments and those of the client's that
// do not clash with them. Some servers split at ";" as well as at "&", so a
// name counts after either.
func (t *target) appendQuery(b []byte, query string) []byte {
	if t.query == "" {
		if query == "" {
			return b
		}
		return append(append(b, '?'), query...)
	}
	b = append(append(b, '?'), t.query...)
	if query == "" {
		return b
	}
	for argument := range strings.SplitSeq(query, "&") {
		separator := byte('&')
		if slices.Contains(t.enforced, argumentName(argument)) {
			continue
		}
		for part := range strings.SplitSeq(argument, ";") {
			if !slices.Contains(t.enforced, argumentName(part)) {
				b = append(append(b, separator), part...)
				separator = ';'
			}
		}
	}
	return b
}

// argumentName decodes the name in "name=value". Some servers stop reading at a "#".
func argumentName(argument string) string {
	if end := strings.IndexAny(argument, "=#"); end >= 0 {
		argument = argument[:end]
	}
	return unescape(argument)
}

// unescape decodes part of a query. It leaves a malformed escape as it is, as lenient servers do.
func unescape(text string) string {
	if !strings.ContainsAny(text, "%+") {
		return text
	}
	decoded := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(text) && unhex(text[i+1]) >= 0 && unhex(text[i+2]) >= 0 {
			c = byte(unhex(text[i+1])<<4 | unhex(text[i+2]))
			i += 2
		}
		decoded = append(decoded, c)
	}
	return string(decoded)
}

// unhex returns the value of a hexadecimal digit, or -1.
func unhex(c byte) int {
	switch {
	case '0' <= c && c <= '9':
		return int(c - '0')
	case 'a' <= c|0x20 && c|0x20 <= 'f':
		return int(c|0x20-'a') + 10
	}
	return -1
}
