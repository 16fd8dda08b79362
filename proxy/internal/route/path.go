// Package route cleans a request's path and finds the route that it matches.
package route

import (
	"cmp"
	"errors"
	"net/url"
	"strings"
)

// Path is a cleaned path: it starts with "/" and has no empty or dot segment.
type Path struct {
	// Escaped is what a backend gets. It keeps the client's escapes.
	Escaped string
	// Decoded is what routes and quotas see.
	Decoded string
	// unmerged is Escaped with the client's empty segments. It is empty if there were none.
	unmerged string
}

var (
	errNotAPath   = errors.New(`the request's target must be a path that starts with "/"`)
	errBadEscape  = errors.New("the path holds a malformed percent escape")
	errDotSegment = errors.New(`the path hides a "." or ".." segment behind an escaped slash, a backslash or a semicolon`)
)

// PathOf returns the cleaned path of a request's URL.
func PathOf(u *url.URL) (Path, error) {
	switch {
	case u.Opaque != "" || (u.Scheme == "" && u.Path == ""):
		return Path{}, errNotAPath
	case u.Path == "":
		return Path{Escaped: "/", Decoded: "/"}, nil
	case u.RawPath != "":
		// EscapedPath would encode afresh a path that holds a byte such as "|", and so lose its "%2F".
		return Clean(u.RawPath)
	}
	// With no RawPath, this is the client's own spelling.
	return Clean(u.EscapedPath())
}

// Clean resolves the empty and dot segments of an escaped path. Its work is
// linear, and the listener's limit on a request's head bounds the input.
func Clean(raw string) (Path, error) {
	if !strings.HasPrefix(raw, "/") {
		return Path{}, errNotAPath
	}
	if isClean(raw) {
		return Path{Escaped: raw, Decoded: raw}, nil
	}
	var kept []string
	for segment := range strings.SplitSeq(strings.TrimSuffix(raw[1:], "/"), "/") {
		decoded, err := url.PathUnescape(segment)
		switch {
		case err != nil:
			return Path{}, errBadEscape
		case decoded == "..":
			kept = dropLastSegment(kept)
		case decoded == ".":
		case hidesDotSegment(decoded):
			return Path{}, errDotSegment
		default:
			kept = append(kept, segment)
		}
	}
	if strings.HasSuffix(raw, "/") {
		kept = append(kept, "")
	}
	unmerged := escapeUnsafe("/" + strings.Join(kept, "/"))
	escaped := mergeSlashes(unmerged)
	if !strings.HasSuffix(raw, "/") && escaped != "/" {
		// In "/a//.", the empty segment is not a final slash.
		escaped = strings.TrimSuffix(escaped, "/")
		unmerged = strings.TrimRight(unmerged, "/")
	}
	decoded, _ := url.PathUnescape(escaped) // each segment has been decoded above
	p := Path{Escaped: escaped, Decoded: mergeSlashes(decoded)}
	if unmerged != escaped {
		p.unmerged = unmerged
	}
	return p, nil
}

// dropLastSegment applies a "..". Empty segments do not count, so that the path names the same place with and without them.
func dropLastSegment(segments []string) []string {
	last := len(segments) - 1
	for last > 0 && segments[last] == "" {
		last--
	}
	return segments[:max(0, last)]
}

// WithEmptySegments returns p with the repeated slashes that the client sent left in Escaped.
func (p Path) WithEmptySegments() Path {
	return Path{Escaped: cmp.Or(p.unmerged, p.Escaped), Decoded: p.Decoded}
}

// isClean reports whether path, which is most paths, needs neither cleaning nor decoding.
func isClean(path string) bool {
	if path == "" || path[0] != '/' {
		return false
	}
	for i := 1; i < len(path); i++ {
		c := path[i]
		if c == '%' || isUnsafe(c) || (path[i-1] == '/' && (c == '/' || c == '.')) {
			return false
		}
	}
	return true
}

// hidesDotSegment reports whether some server would find "." or ".." in a decoded segment: many decode
// "%2F" first, those on Windows split at "\", and Tomcat drops ";parameters".
func hidesDotSegment(decoded string) bool {
	for part := range strings.FieldsFuncSeq(decoded, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(part, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

// isUnsafe reports whether c cannot stand in a request line, or means something else there to some servers.
func isUnsafe(c byte) bool { return c <= ' ' || c > '~' || c == '#' || c == '?' || c == '\\' }

func escapeUnsafe(path string) string {
	const hex = "0123456789ABCDEF"
	escaped := make([]byte, 0, len(path))
	for _, c := range []byte(path) {
		if isUnsafe(c) {
			escaped = append(escaped, '%', hex[c>>4], hex[c&15])
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

// mergeSlashes collapses repeated slashes. Clean also applies it after decoding, so that
// "/%2Fadmin" cannot evade a route or a quota on "/admin".
func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// Strip returns the escaped path without its first parts. It is empty if nothing
// is left, not even a slash. Parts are those of the decoded path, since that is
// what the route matched: "/a%2Fb/c" must lose no more than "/a/b/c" does.
func (p Path) Strip(parts int) string {
	if parts == 0 {
		return p.Escaped
	}
	rest := p.Escaped
	for range parts {
		for slashSize(rest) > 0 {
			rest = rest[slashSize(rest):]
		}
		for rest != "" && slashSize(rest) == 0 {
			rest = rest[1:]
		}
	}
	if size := slashSize(rest); size > 1 {
		return "/" + rest[size:]
	}
	return rest
}

// slashSize returns the length of the plain or escaped slash that starts path, or 0.
func slashSize(path string) int {
	switch {
	case strings.HasPrefix(path, "/"):
		return 1
	case strings.HasPrefix(path, "%2F") || strings.HasPrefix(path, "%2f"):
		return len("%2F")
	}
	return 0
}
