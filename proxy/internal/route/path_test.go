package route

import (
	"net/url"
	"path"
	"strings"
	"testing"
)

func TestClean(t *testing.T) {
	for raw, want := range map[string][2]string{
		"/":              {"/", "/"},
		"//a//b//":       {"/a/b/", "/a/b/"},
		"/a/b/.":         {"/a/b", "/a/b"},
		"/a/b/..":        {"/a", "/a"},
		"/a/b/../":       {"/a/", "/a/"},
		"/a//../b//.":    {"/b", "/b"},
		"/a/..":          {"/", "/"},
		"/../../a":       {"/a", "/a"},
		"/.well-known/x": {"/.well-known/x", "/.well-known/x"},
		"/a/.../b..":     {"/a/.../b..", "/a/.../b.."},
		"/%6cogin":       {"/%6cogin", "/login"},
		"/a%2F%2fb":      {"/a%2F%2fb", "/a/b"},
		"/a%2Fb/../c":    {"/c", "/c"},
		"/%252e%252e/a":  {"/%252e%252e/a", "/%2e%2e/a"},
		"/é\\#":          {"/%C3%A9%5C%23", "/é\\#"},
	} {
		if got, err := Clean(raw); [2]string{got.Escaped, got.Decoded} != want || err != nil {
			t.Errorf("Clean(%q) = %q, %v; want %q", raw, got, err, want)
		}
	}
	for _, raw := range []string{"", "a", "/%", "/%zz", "/a%2F..", "/.%2Fa", "/a%5c..%5cb", "/a/..;x/b", "/%2e;/b"} {
		if got, err := Clean(raw); err == nil {
			t.Errorf("Clean(%q) = %q, want an error", raw, got)
		}
	}
}

// What a route matched and what a backend makes of the forwarded path must be the same.
func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/", "/a/../b/", "/a%2Fb/c", "/%2f%2Fa//b", "/a/%2e%2E/é", "/a|b%2F", "/a b", "/a%3Fb", "/%21%7B"} {
		f.Add(seed, uint8(1))
	}
	f.Fuzz(func(t *testing.T, raw string, parts uint8) {
		p, err := Clean(raw)
		if u, parseErr := url.ParseRequestURI(raw); parseErr == nil && strings.HasPrefix(raw, "/") && !strings.Contains(raw, "?") {
			if viaURL, urlErr := PathOf(u); viaURL != p || (urlErr == nil) != (err == nil) {
				t.Fatalf("%q is %q, %v through a URL, but %q, %v by itself", raw, viaURL, urlErr, p, err)
			}
		}
		if err != nil {
			return
		}
		resolve := func(escaped string) string {
			decoded, err := url.PathUnescape(escaped)
			if err != nil || strings.ContainsFunc(escaped, func(r rune) bool { return r <= ' ' || r > '~' || r == '?' || r == '#' }) {
				t.Fatalf("%q gave %q, which cannot be sent", raw, escaped)
			}
			return path.Clean("/base/" + decoded)
		}
		if got, want := resolve(p.Escaped), strings.TrimSuffix("/base"+p.Decoded, "/"); got != want {
			t.Errorf("%q is matched as %q, but a backend finds %q", raw, p.Decoded, got)
		}
		if again, err := Clean(p.Escaped); again.Escaped != p.Escaped || again.Decoded != p.Decoded || err != nil {
			t.Errorf("cleaning %q again gave %q, %v", p, again, err)
		}
		if kept, err := Clean(p.WithEmptySegments().Escaped); kept != p || err != nil {
			t.Errorf("with its empty segments, %q is %q, %v", p, kept, err)
		}
		for _, reading := range p.OtherReadings() {
			if !strings.HasPrefix(reading.Path, "/") {
				t.Errorf("%q has the reading %q", raw, reading.Path)
			}
		}
		segments := strings.Split(p.Decoded[1:], "/")
		want := path.Join("/base", strings.Join(segments[min(int(parts), len(segments)):], "/"))
		if got := resolve(p.Strip(int(parts))); got != want {
			t.Errorf("%q less %d parts is %q, want %q", p, parts, got, want)
		}
	})
}
