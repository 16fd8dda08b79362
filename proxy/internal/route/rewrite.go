package route

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// Submatches matches pattern with the decoded path, as routes do, and returns its groups
// with the client's escapes. It is nil if the path does not match.
func (p Path) Submatches(pattern *regexp.Regexp) []string {
	bounds := pattern.FindStringSubmatchIndex(p.Decoded)
	if bounds == nil {
		return nil
	}
	groups := make([]string, len(bounds)/2)
	for i := range groups {
		if start, end := bounds[2*i], bounds[2*i+1]; start >= 0 {
			groups[i] = p.Escaped[p.escapedOffset(start):p.escapedOffset(end)]
		}
	}
	return groups
}

// escapedOffset returns where in Escaped a byte of Decoded starts.
func (p Path) escapedOffset(decoded int) (at int) {
	for range decoded {
		switch {
		case slashSize(p.Escaped[at:]) > 0:
			for slashSize(p.Escaped[at:]) > 0 {
				at += slashSize(p.Escaped[at:])
			}
		case p.Escaped[at] == '%':
			at += len("%00")
		default:
			at++
		}
	}
	return at
}

var errMadeDotSegment = errors.New(`rewriting this path would make a "." or ".." segment`)

// CleanRewritten is Clean for a path that a rule has put together. It refuses
// dot segments: "/files(.*)" to "/data/$1" must not let "/files../x" out of "/data".
func CleanRewritten(raw string) (Path, error) {
	if decoded, err := url.PathUnescape(raw); err == nil && hidesDotSegment(decoded) {
		return Path{}, errMadeDotSegment
	}
	return Clean(raw)
}

// HostName returns a host in lower case, with no port and no final dot.
func HostName(host string) string {
	name, _ := hostForms(strings.TrimSpace(host))
	return name
}
