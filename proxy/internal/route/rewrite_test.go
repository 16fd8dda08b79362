package route

import (
	"net/url"
	"regexp"
	"testing"
)

func FuzzSubmatches(f *testing.F) {
	for _, seed := range []string{"/", "/a/b", "/%61%2F%2f/b%20c/", "/%2Fa/%C3%A9%25", "/\xff/x"} {
		f.Add(seed)
	}
	halves := regexp.MustCompile(`(?s)^(/[^/]?)(.*)(never)?`)
	f.Fuzz(func(t *testing.T, raw string) {
		path, err := Clean(raw)
		if err != nil {
			return
		}
		groups := path.Submatches(halves)
		want := halves.FindStringSubmatch(path.Decoded)
		for i, group := range groups {
			if decoded, err := url.PathUnescape(group); err != nil || mergeSlashes(decoded) != want[i] || groups[0] != path.Escaped {
				t.Fatalf("%q gave %q, want the escaped form of %q", raw, groups, want)
			}
		}
	})
}
