// Package console serves the web console, which is static files that call the public API.
package console

import (
	"embed"
	"io/fs"
	"net/http"
	"strings"
)

//go:embed ui
var files embed.FS

// contentPolicy allows nothing from outside, no inline code, and no way to turn text into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Serve answers a request for the console, and reports false for any other.
func Serve(w http.ResponseWriter, r *http.Request) bool {
	path := r.URL.Path
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return false
	case path == "/" || path == "/ui":
		http.Redirect(w, r, "/ui/", http.StatusTemporaryRedirect)
		return true
	case !strings.HasPrefix(path, "/ui/"):
		return false
	case path == "/ui/":
		path += "index.html"
	}
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-cache")
	if info, err := fs.Stat(files, path[1:]); err != nil || info.IsDir() {
		http.NotFound(w, r)
	} else {
		http.ServeFileFS(w, r, files, path[1:])
	}
	return true
}
