package route

import (
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"
)

// Reading is a decoded path that some backend would make of a Path, in place of its Decoded.
type Reading struct {
	Path string
	// Partial says that the backend ignores some of the path's segments altogether.
	Partial bool
}

// OtherReadings returns the ways in which common backends read p, other than as p.Decoded. For most
// paths there are none, and it allocates nothing.
func (p Path) OtherReadings() []Reading {
	if hasOneReading(p.Decoded) {
		return nil
	}
	// Tomcat and Jetty drop parameters before they decode, so an escaped slash does not end one.
	servlet, _ := url.PathUnescape(mapSegments(p.Escaped, dropParameters)) // no escape has been cut in two
	// Browsers' URL parser, which Node.js shares, and servers on Windows take a backslash for a slash.
	slashed := strings.ReplaceAll(p.Decoded, `\`, "/")
	// Code written in C stops at a NUL.
	terminated, _, _ := strings.Cut(slashed, "\x00")

	var readings []Reading
	for _, r := range []Reading{
		{Path: servlet},
		{Path: mapSegments(p.Decoded, dropParameters)},
		{Path: slashed},
		{Path: mapSegments(slashed, trimSegment)},
		{Path: mapSegments(mapSegments(terminated, dropParameters), trimSegment)},
		// Fastify takes the first semicolon for the start of the query.
		{Path: dropParameters(p.Decoded), Partial: true},
	} {
		r.Path = resolve(r.Path)
		if r.Path != p.Decoded && !slices.ContainsFunc(readings, func(earlier Reading) bool { return earlier.Path == r.Path }) {
			readings = append(readings, r)
		}
	}
	return readings
}

func hasOneReading(decoded string) bool {
	for i := range len(decoded) {
		c := decoded[i]
		endsSegment := i+1 == len(decoded) || decoded[i+1] == '/'
		if c == ';' || c == '\\' || c <= ' ' || c > '~' || (c == '.' && endsSegment) {
			return false
		}
	}
	return true
}

func mapSegments(text string, change func(string) string) string {
	segments := strings.Split(text, "/")
	for i, segment := range segments {
		segments[i] = change(segment)
	}
	return strings.Join(segments, "/")
}

func dropParameters(segment string) string {
	name, _, _ := strings.Cut(segment, ";")
	return name
}

// trimSegment drops the blanks around a segment, as several frameworks do, and its final dots, as Windows does.
func trimSegment(segment string) string {
	isBlank := func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) || r == '\uFEFF' }
	segment = strings.TrimFunc(segment, isBlank)
	if segment == ".." {
		return segment
	}
	return strings.TrimRightFunc(segment, func(r rune) bool { return r == '.' || isBlank(r) })
}

// resolve removes the empty and dot segments of a decoded path, and keeps a final slash.
func resolve(decoded string) string {
	resolved := path.Clean(decoded)
	if resolved != "/" && strings.HasSuffix(decoded, "/") {
		return resolved + "/"
	}
	return resolved
}

// WithoutAuthority returns what is left of an escaped path that starts with "//" for a backend that
// takes its first segment for a host, as one does that parses the target as a URL.
func WithoutAuthority(escaped string) (Path, bool) {
	if !strings.HasPrefix(escaped, "//") {
		return Path{}, false
	}
	_, rest, _ := strings.Cut(strings.TrimLeft(escaped, "/"), "/")
	p, err := Clean("/" + rest)
	return p, err == nil
}
