package proxy

import (
	"iter"
	"net/http"
	"net/url"
	"strings"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// KeyPart implements keypart.Values.
func (v *quotaValues) KeyPart(part *keypart.Part) string {
	d := (*decision)(v)
	switch part.Kind {
	case keypart.Credential:
		return auth.CanonicalToken(d.usedToken())
	case keypart.Route:
		return d.route.bucketKey()
	case keypart.Model:
		return d.Model
	case keypart.Host:
		return route.HostName(d.Request.Host)
	}
	for value := range d.valuesOf(part) {
		return value
	}
	return ""
}

// bucketKey tells a user's own route from a shared one, and from other users' routes of the same name. r may be nil.
func (r *compiledRoute) bucketKey() string {
	switch {
	case r == nil:
		return ""
	case r.owner != nil:
		return r.ownedName
	default:
		return r.Name
	}
}

// usedToken returns the token or API key that proved who the caller is, or "". A wrong one never counts, or
// a client could choose a new bucket for each request.
func (d *decision) usedToken() string {
	switch {
	case d.Caller == nil:
		return ""
	case d.isDryRun():
		// Explain checks no credential, and takes the one in its question to be right.
		if key := d.Request.Header.Get(auth.APIKeyHeader); key != "" {
			return key
		}
		return auth.TokenIn(d.Request.Header.Get("Authorization"))
	default:
		return d.credentials.usedToken
	}
}

// valuesOf yields each value that the request has for a query argument or a cookie, decoded as a backend would.
func (d *decision) valuesOf(part *keypart.Part) iter.Seq[string] {
	return func(yield func(string) bool) {
		switch part.Kind {
		case keypart.Query:
			eachArgument(d.Request.URL.RawQuery, part, yield)
		case keypart.Cookie:
			eachCookie(d.Request.Header["Cookie"], part, yield)
		}
	}
}

func eachArgument(query string, part *keypart.Part, yield func(string) bool) {
	for argument := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(argument, "=")
		if decoded(url.QueryUnescape, name) != part.Name {
			continue
		}
		if part.Secret {
			// A provider reads a plus sign as itself, and a token with or without a scheme.
			value = auth.CanonicalToken(decoded(url.PathUnescape, value))
		} else {
			value = decoded(url.QueryUnescape, value)
		}
		if !yield(value) {
			return
		}
	}
}

func eachCookie(lines []string, part *keypart.Part, yield func(string) bool) {
	for _, line := range lines {
		for cookie := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(cookie, "=")
			if strings.TrimSpace(name) != part.Name {
				continue
			}
			value = decoded(url.PathUnescape, strings.Trim(strings.TrimSpace(value), `"`))
			if part.Secret {
				value = auth.CanonicalToken(value)
			}
			if !yield(value) {
				return
			}
		}
	}
}

// decoded returns text as it is if it has a malformed escape.
func decoded(unescape func(string) (string, error), text string) string {
	if plain, err := unescape(text); err == nil {
		return plain
	}
	return text
}

// checkKeyParts is checkGroupHeaders for a quota that groups by parts.
func (d *decision) checkKeyParts(parts []keypart.Part) *refusal {
	for i := range parts {
		if part := &parts[i]; d.partHasTwoValues(part) {
			return badRequest("the request has more than one value for " + string(part.Kind) + ":" + part.Name)
		}
	}
	return nil
}

func (d *decision) partHasTwoValues(part *keypart.Part) bool {
	if part.Kind == keypart.Header {
		return d.hasTwoValues(http.CanonicalHeaderKey(part.Name))
	}
	var first string
	seen := false
	for value := range d.valuesOf(part) {
		if seen && value != first {
			return true
		}
		first = value
		seen = true
	}
	return false
}
