package proxy

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// rewriteLocations turns the backend's references to itself into the URLs that the client must use.
func (f *forwarder) rewriteLocations(header http.Header) {
	if !policy.Enabled(f.route.RewriteLocation) {
		return
	}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if values := header[name]; len(values) == 1 {
			header[name] = []string{f.clientLocation(values[0])}
		}
	}
}

// clientLocation leaves a reference to another site, or one that is relative to the request's path, as it is.
func (f *forwarder) clientLocation(location string) string {
	origin, rest := splitOrigin(location)
	if origin == "" && !strings.HasPrefix(rest, "/") {
		return location
	}
	if origin != "" {
		u, err := url.Parse(origin)
		switch {
		case err != nil || (u.Scheme != "" && u.Scheme != "http" && u.Scheme != "https") || !f.backend.IsOwnAddress(u):
			return location
		case !strings.EqualFold(u.Host, f.Request.Host):
			// A backend that knows the client's host keeps its choice of scheme, or a redirect to HTTPS would loop.
			origin = f.clientOrigin()
		}
	}
	rest = f.clientPath(rest)
	if origin == "" {
		// A browser takes "//name" and "/\name" for another site.
		rest = "/" + strings.TrimLeft(rest, "/\\\t")
	}
	return origin + rest
}

// splitOrigin splits a URL before its path, so that the rest keeps its exact bytes. origin is empty if there is no host.
func splitOrigin(location string) (origin, rest string) {
	scheme, after, found := strings.Cut(location, "//")
	if !found || strings.ContainsAny(scheme, "/?#") || (scheme != "" && !strings.HasSuffix(scheme, ":")) {
		return "", location
	}
	end := strings.IndexAny(after, "/?#")
	if end < 0 {
		return location, ""
	}
	return location[:len(location)-len(after)+end], after[end:]
}

// clientOrigin is empty if the client named no host.
func (f *forwarder) clientOrigin() string {
	switch {
	case f.Request.Host == "":
		return ""
	case f.Request.TLS != nil || strings.EqualFold(f.outgoing.Get("X-Forwarded-Proto"), "https"):
		return "https://" + f.Request.Host
	}
	return "http://" + f.Request.Host
}

// clientPath undoes what the server's URL and strip_prefix_parts do to a path. target may have a query and a fragment.
func (f *forwarder) clientPath(target string) string {
	rest, within := strings.CutPrefix(target, f.backend.BasePath())
	if !within || f.route.RequestPathArg != "" || (rest != "" && !strings.ContainsAny(rest[:1], "/?#")) {
		return target
	}
	prefix := ""
	if parts := f.route.StripPrefixParts; parts != nil {
		prefix = strings.TrimSuffix(strings.TrimSuffix(f.path.Escaped, f.path.Strip(int(*parts))), "/")
	}
	if prefix == "" && !strings.HasPrefix(rest, "/") {
		prefix = "/"
	}
	return prefix + rest
}
