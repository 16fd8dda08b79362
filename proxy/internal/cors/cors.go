// Package cors works out the headers that let a browser's page call a route from another origin.
package cors

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// The headers in which a preflight describes the request that is to follow.
const (
	RequestMethod  = "Access-Control-Request-Method"
	RequestHeaders = "Access-Control-Request-Headers"
)

const (
	allowOrigin      = "Access-Control-Allow-Origin"
	allowCredentials = "Access-Control-Allow-Credentials"
	exposeHeaders    = "Access-Control-Expose-Headers"
)

// alwaysExposed are the headers with which authd tells a client why it was refused, and when to return.
var alwaysExposed = []string{
	"Retry-After", "RateLimit", "RateLimit-Policy", "X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset", "WWW-Authenticate",
}

// Responses share these values, so nothing may change them.
var (
	anyOrigin       = []string{policy.CORSAny}
	isTrue          = []string{"true"}
	varyByOrigin    = []string{"Origin"}
	varyByPreflight = []string{"Origin, " + RequestMethod + ", " + RequestHeaders}
)

var (
	errOrigin = errors.New("this origin is not allowed")
	errMethod = errors.New("this method is not allowed from another origin")
	errHeader = errors.New("one of these headers is not allowed from another origin")
)

// Policy is a compiled cors block. It never changes.
type Policy struct {
	config *policy.CORS
	// exposed is the value of Access-Control-Expose-Headers.
	exposed []string
}

// Compile returns the policy of a valid block, or nil if config is nil.
func Compile(config *policy.CORS) *Policy {
	if config == nil {
		return nil
	}
	return &Policy{config: config, exposed: []string{strings.Join(slices.Concat(alwaysExposed, config.ExposeHeaders), ", ")}}
}

// IsPreflight reports whether r is a preflight request with no body.
func IsPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.ContentLength == 0 && r.Header.Get("Origin") != "" && r.Header.Get(RequestMethod) != ""
}

// AllowsOrigin reports whether a request's header names one origin, which p lists. p may be nil.
func (p *Policy) AllowsOrigin(request http.Header) bool {
	origins := request["Origin"]
	if p == nil || len(origins) != 1 {
		return false
	}
	return slices.ContainsFunc(p.config.Origins, func(pattern string) bool { return matches(pattern, origins[0]) })
}

func matches(pattern, origin string) bool {
	scheme, domain, wild := strings.Cut(pattern, "*")
	if !wild || pattern == policy.CORSAny {
		return wild || pattern == origin
	}
	host, sameScheme := strings.CutPrefix(origin, scheme)
	return sameScheme && strings.HasSuffix(host, domain) && route.IsValidHost(host)
}

// Preflight returns the headers of the answer to a preflight, or an error that says what is not allowed.
// Apply adds the headers that every response has.
func (p *Policy) Preflight(request http.Header) (http.Header, error) {
	if !p.AllowsOrigin(request) {
		return nil, errOrigin
	}
	method := request.Get(RequestMethod)
	// A browser sends these three without asking, so a preflight for one is only about its headers.
	simple := method == http.MethodGet || method == http.MethodHead || method == http.MethodPost
	if !simple && !allows(p.config.Methods, method) {
		return nil, errMethod
	}
	answer := http.Header{"Access-Control-Allow-Methods": {method}, "Vary": varyByPreflight}
	// The answer repeats the names, because a "*" would cover neither Authorization nor a request with credentials.
	if names := strings.Join(request[RequestHeaders], ", "); names != "" {
		for name := range strings.SplitSeq(names, ",") {
			if !allows(p.config.Headers, strings.TrimSpace(name)) {
				return nil, errHeader
			}
		}
		answer["Access-Control-Allow-Headers"] = []string{names}
	}
	if age := p.config.MaxAge; age != nil {
		answer["Access-Control-Max-Age"] = []string{strconv.Itoa(int(time.Duration(*age) / time.Second))}
	}
	return answer, nil
}

// allows reports whether token is a well-formed method or header name that list covers.
func allows(list []string, token string) bool {
	covers := func(item string) bool { return item == policy.CORSAny || strings.EqualFold(item, token) }
	return httpguts.ValidHeaderFieldName(token) && (len(list) == 0 || slices.ContainsFunc(list, covers))
}

// Apply makes a response readable to the request's origin if p lists it, and unreadable otherwise,
// whatever a backend has said. It changes no slice that response holds.
func (p *Policy) Apply(request, response http.Header) {
	delete(response, allowOrigin)
	delete(response, allowCredentials)
	// A cache must not give one origin's response to another, nor to a request that names none.
	if !httpguts.HeaderValuesContainsToken(response["Vary"], "Origin") {
		add(response, "Vary", varyByOrigin)
	}
	if !p.AllowsOrigin(request) {
		return
	}
	response[allowOrigin] = slices.Clip(request["Origin"])
	if slices.Contains(p.config.Origins, policy.CORSAny) {
		response[allowOrigin] = anyOrigin
	}
	if p.config.Credentials {
		response[allowCredentials] = isTrue
	}
	if !slices.Contains(response[exposeHeaders], p.exposed[0]) {
		add(response, exposeHeaders, p.exposed)
	}
}

// add appends to a header, and allocates nothing if the header is new.
func add(header http.Header, name string, values []string) {
	if earlier := header[name]; len(earlier) > 0 {
		values = slices.Concat(earlier, values)
	}
	header[name] = values
}
