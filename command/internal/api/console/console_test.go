package console

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestWhatIsServed(t *testing.T) {
	for path, want := range map[string]string{
		"/ui/":                      "200 OK text/html",
		"/ui/app.js":                "200 OK text/javascript",
		"/ui/third_party/preact.js": "200 OK text/javascript",
		"/ui":                       "307",
		"/ui/pages/":                "404",
		"/ui/../console.go":         "404",
		"/v1/sys/health":            "not the console's",
	} {
		w := httptest.NewRecorder()
		got := "not the console's"
		if Serve(w, httptest.NewRequest(http.MethodGet, path, nil)) {
			got = w.Result().Status + " " + w.Header().Get("Content-Type")
		}
		if !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
		if strings.HasPrefix(got, "200") && !strings.HasPrefix(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s has no content security policy", path)
		}
	}
}
