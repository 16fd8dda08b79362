package provider

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// source is a policy.Source, taken apart.
type source struct{ part, name string }

func sourcesOf(written []policy.Source) []source {
	sources := make([]source, len(written))
	for i, s := range written {
		sources[i].part, sources[i].name = s.Split()
	}
	return sources
}

// read returns the first value in the source's place.
func (s source) read(r *http.Request) string {
	switch s.part {
	case policy.InHeader:
		return r.Header.Get(s.name)
	case policy.InQuery:
		for argument := range strings.SplitSeq(r.URL.RawQuery, "&") {
			if name, value := splitArgument(argument); name == s.name {
				return unescape(value)
			}
		}
	case policy.InCookie:
		for _, line := range r.Header["Cookie"] {
			for cookie := range strings.SplitSeq(line, ";") {
				if name, value := splitCookie(cookie); name == s.name {
					return value
				}
			}
		}
	}
	return ""
}

// splitArgument decodes the name, and leaves the value raw.
func splitArgument(argument string) (name, value string) {
	name, value, _ = strings.Cut(argument, "=")
	return unescape(name), value
}

// unescape decodes percent escapes. It leaves "+" as it is, since API keys in base64 are often sent unescaped.
func unescape(text string) string {
	if decoded, err := url.PathUnescape(text); err == nil {
		return decoded
	}
	return text
}

func splitCookie(cookie string) (name, value string) {
	name, value, _ = strings.Cut(cookie, "=")
	value = strings.TrimSpace(value)
	if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
		value = value[1 : len(value)-1]
	}
	return strings.TrimSpace(name), value
}

func removeCookie(header http.Header, unwanted string) {
	var kept []string
	for _, line := range header["Cookie"] {
		line = without(line, ";", func(cookie string) bool { name, _ := splitCookie(cookie); return name == unwanted })
		line = strings.TrimSpace(line)
		if line != "" {
			kept = append(kept, line)
		}
	}
	header["Cookie"] = kept
	if kept == nil {
		delete(header, "Cookie")
	}
}

// without drops some items of a list, and keeps every byte of the others.
func without(list, separator string, unwanted func(item string) bool) string {
	return strings.Join(slices.DeleteFunc(strings.Split(list, separator), unwanted), separator)
}
