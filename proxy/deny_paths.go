package proxy

import (
	"cmp"
	"slices"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// deniedPaths is a route's compiled deny_paths.
type deniedPaths []policy.Pattern

func compileDeniedPaths(texts []string, caseless bool) (patterns deniedPaths) {
	for _, text := range texts {
		pattern, err := policy.PathPattern(text)
		if err != nil {
			// A stored pattern that no longer compiles must not open the route.
			pattern, _ = policy.PathPattern(".*")
		}
		if caseless {
			pattern = pattern.Caseless()
		}
		patterns = append(patterns, pattern)
	}
	return patterns
}

// cover reports whether a pattern fits path, with or without its final slash.
func (patterns deniedPaths) cover(path string) bool {
	bare, hasSlash := withoutFinalSlash(path)
	return slices.ContainsFunc(patterns, func(p policy.Pattern) bool { return p.Matches(path) || (hasSlash && p.Matches(bare)) })
}

// checkDeniedPaths denies a request if its route's deny_paths cover any reading of the path.
func (d *decision) checkDeniedPaths() *refusal {
	if len(d.route.deniedPaths) == 0 {
		return nil
	}
	isDenied := func(r route.Reading) bool { return d.route.deniedPaths.cover(cmp.Or(d.tables.folded(r.Path), r.Path)) }
	if isDenied(route.Reading{Path: d.Path}) || slices.ContainsFunc(d.otherReadings, isDenied) {
		return forbidden
	}
	return nil
}
