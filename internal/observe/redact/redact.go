// Package redact takes credentials out of what is logged.
package redact

import (
	"net/url"
	"strings"
)

// Query returns a raw query in which the value of each secret argument is
// replaced. Both functions are given decoded text. A name that cannot be
// decoded counts as secret.
func Query(query string, isSecret func(name string) bool, replace func(value string) string) string {
	arguments := strings.Split(query, "&")
	for i, argument := range arguments {
		parts := strings.Split(argument, ";")
		for j, part := range parts {
			name, _, hasValue := strings.Cut(part, "=")
			if decoded, err := url.QueryUnescape(name); !hasValue || (err == nil && !isSecret(decoded)) {
				continue
			}
			// A server that does not split at ";" takes all the rest for the value.
			value := strings.Join(parts[j:], ";")[len(name)+1:]
			if decoded, err := url.QueryUnescape(value); err == nil {
				value = decoded
			}
			arguments[i] = strings.Join(append(parts[:j], name+"="+replace(value)), ";")
			break
		}
	}
	return strings.Join(arguments, "&")
}

// Mask is a replacement that shows nothing of the value.
func Mask(string) string { return "***" }
