package proxy

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

func TestRewriteLocation(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", r.URL.Query().Get("to"))
		w.WriteHeader(http.StatusFound)
	})
	own := strings.TrimPrefix(b.URL, "http://")
	for _, c := range []struct {
		base, settings string
		locations      map[string]string
	}{
		{"/v2", "rewrite_location = true\nstrip_prefix_parts = 1", map[string]string{
			b.URL + "/v2/a%2Fb?x=//y#z":  "http://gateway.test/app/a%2Fb?x=//y#z",
			"HTTPS://" + own + "/v2?x":   "http://gateway.test/app?x",
			"//" + own + "/v2/":          "http://gateway.test/app/",
			b.URL + "/v20":               "http://gateway.test/v20",
			"/v2/login":                  "/app/login",
			"/other":                     "/other",
			"login?next=" + b.URL:        "login?next=" + b.URL,
			"https://other.test/v2/":     "https://other.test/v2/",
			b.URL + "@other.test/v2/":    b.URL + "@other.test/v2/",
			"http://127.0.0.1:1/v2/next": "http://127.0.0.1:1/v2/next",
		}},
		{"/v2", "rewrite_location = true", map[string]string{"/v2//other.test": "/other.test", b.URL + "/v2": "http://gateway.test/"}},
		{"", "rewrite_location = true\nkeep_original_host = true", map[string]string{"https://gateway.test/a": "https://gateway.test/a", b.URL: "http://gateway.test/"}},
		{"", "", map[string]string{b.URL + "/a": b.URL + "/a"}},
	} {
		n := start(t, openRoute(b.URL+c.base, c.settings))
		for sent, want := range c.locations {
			n.get("/app/page?to="+url.QueryEscape(sent)).is(302).has("Location", want)
		}
	}
}
