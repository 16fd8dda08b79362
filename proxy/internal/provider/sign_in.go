package provider

import (
	"maps"
	"net/http"
	"net/url"
	"strings"
)

// returnArgument is where oauth2-proxy and Authelia look for the page to return to.
const returnArgument = "rd"

// SignIn turns the service's 401 into a redirect to sign_in_url, if a browser asked for a page.
// Any other client keeps the 401, which a script can act on. origin is the request's scheme and host.
func (e *External) SignIn(denial *ExternalResult, r *http.Request, origin, target string) *ExternalResult {
	wantsPage := (r.Method == http.MethodGet || r.Method == http.MethodHead) && strings.Contains(r.Header.Get("Accept"), "text/html")
	if e.SignInURL == "" || denial.Status != http.StatusUnauthorized || !wantsPage {
		return denial
	}
	location, _ := url.Parse(string(e.SignInURL)) // the provider has been validated
	// A sign-in page on the same host takes a path without being told which hosts to trust. "//" would start another host's URL.
	sameHost := location.Host == "" || strings.EqualFold(location.Scheme+"://"+location.Host, origin)
	if !sameHost || strings.HasPrefix(target, "//") {
		target = origin + target
	}
	if !location.Query().Has(returnArgument) {
		location.RawQuery = strings.TrimPrefix(location.RawQuery+"&"+returnArgument+"="+url.QueryEscape(target), "&")
	}
	header := http.Header{"Location": {location.String()}, "Cache-Control": {"no-store"}}
	maps.Copy(header, pick(denial.Header, "Set-Cookie"))
	return &ExternalResult{Status: http.StatusFound, Header: header}
}

// pick returns the named headers, or nil if header has none of them.
func pick[Name ~string](header http.Header, names ...Name) (picked http.Header) {
	for _, name := range names {
		if values := header[string(name)]; values != nil {
			if picked == nil {
				picked = http.Header{}
			}
			picked[string(name)] = values
		}
	}
	return picked
}
