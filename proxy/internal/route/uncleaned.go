package route

import (
	"cmp"
	"errors"
	"net/url"
	"strings"
)

var errUnclearParent = errors.New(`the path has too many ".." segments, or has one beside an empty segment, so servers would disagree on where it leads`)

// UncleanedReadings returns where a backend might take the path of u to lead if it gets that path as the
// client sent it: unresolved, or resolved only up to one of its "..". PathOf must have accepted u.
func UncleanedReadings(u *url.URL) ([]Reading, error) {
	const maxParents = 8
	sent := u.Path
	if !strings.Contains(sent, "//") && !strings.Contains(sent, "/.") {
		return nil, nil
	}
	readings := []Reading{{Path: sent, Partial: true}}
	segments := strings.Split(sent, "/")
	for i, segment := range segments {
		if segment != ".." {
			continue
		}
		if len(readings) > maxParents || strings.Contains(sent, "//") {
			return nil, errUnclearParent
		}
		passed := resolve(cmp.Or(strings.Join(segments[:i], "/"), "/"))
		readings = append(readings, Reading{Path: strings.TrimSuffix(passed, "/") + "/" + strings.Join(segments[i:], "/"), Partial: true})
	}
	return readings, nil
}
