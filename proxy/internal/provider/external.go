package provider

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// External is a service that allows or denies each request.
type External struct {
	*policy.ExternalAuth
	service *service
	// endpoint is the http or https URL that is called, for gRPC too.
	endpoint string
	grpc     bool
	// allowed caches the results that allow a request. Denials are never cached.
	allowed cache[*ExternalResult]
}

// ExternalRequest describes a client's request to the service.
type ExternalRequest struct {
	Method string
	// Path is cleaned and decoded. Target is cleaned, escaped and has the query.
	Path, Target string
	// Header has the client's credentials and authd's X-Forwarded headers. Ask may change it.
	Header http.Header
	// Entity is the caller that other methods have identified, or is empty.
	Entity string
}

// ExternalResult is the service's decision. It may be cached and shared, so it must not be modified.
type ExternalResult struct {
	Allowed bool
	// Header is for the backend if the request is allowed, and for the client if not.
	Header http.Header
	// ForClient has the headers_to_client of a response that allows the request.
	ForClient http.Header
	// Status and Body are those of a denial.
	Status int
	Body   []byte
	// Named says that the service allowed the request and named a caller.
	Named bool
	// Caller is that caller. It is nil despite Named if the name is invalid or
	// repeated, or the provider may not give the namespace.
	Caller *traffic.Caller
}

func newExternal(config *policy.ExternalAuth, logger hclog.Logger) *External {
	e := &External{ExternalAuth: config, endpoint: string(config.URL)}
	parsed, _ := url.Parse(e.endpoint) // the provider has been validated
	e.grpc = strings.HasPrefix(parsed.Scheme, "grpc")
	if e.grpc {
		secure := parsed.Scheme == "grpcs" || config.TLS != nil
		parsed.Scheme = "http"
		parsed.Path = grpcMethod
		if secure {
			parsed.Scheme = "https"
		}
		e.endpoint = parsed.String()
	}
	e.service = newService(config.Service, e.grpc, logger)
	return e
}

// Ask returns the service's decision, from the cache if it can. Before it calls the
// service it calls mayCall, and returns that error if there is one.
func (e *External) Ask(ctx context.Context, q ExternalRequest, mayCall func() error) (*ExternalResult, error) {
	e.selectHeaders(&q)
	var key digest
	asked := time.Now()
	if e.CacheTTL > 0 {
		key = q.digest()
		if result, found := e.allowed.get(key, asked); found {
			return result, nil
		}
	}
	if err := mayCall(); err != nil {
		return nil, err
	}
	call := e.callHTTP
	if e.grpc {
		call = e.callGRPC
	}
	result, err := call(ctx, &q)
	if err != nil {
		return nil, err
	}
	dropConnectionHeaders(result.Header)
	if !result.Allowed {
		return result, nil
	}
	forClient := pick(result.Header, e.HeadersToClient...)
	size := e.finishAllow(result)
	if e.CacheTTL > 0 {
		// The cached copy has no headers for the client: a cookie that was set again later could replace a newer one.
		e.allowed.put(key, new(*result), size, asked.Add(time.Duration(e.CacheTTL)))
	}
	result.ForClient = forClient
	return result, nil
}

// selectHeaders leaves in q exactly the headers that the service is given.
func (e *External) selectHeaders(q *ExternalRequest) {
	var described http.Header
	if e.Method == http.MethodGet {
		described = forwardAuthHeaders(q)
	}
	maps.DeleteFunc(q.Header, func(name string, _ []string) bool {
		return described[Dashed(name)] != nil || (len(e.HeadersToSend) > 0 && !slices.Contains(e.HeadersToSend, policy.HeaderName(name)))
	})
	maps.Copy(q.Header, described)
}

// digest is the cache key. It covers all that the service's decision can depend on.
func (q *ExternalRequest) digest() digest {
	text := fmt.Appendf(nil, "%q %q %q", q.Method, q.Path, q.Entity)
	for _, name := range slices.Sorted(maps.Keys(q.Header)) {
		text = fmt.Appendf(text, " %q %q", name, q.Header[name])
	}
	return sha256.Sum256(text)
}

// finishAllow reads the caller from the headers of a result that allows the request, and then removes the
// headers that do not go to the backend. It returns the size to charge to the cache.
func (e *External) finishAllow(v *ExternalResult) (size int) {
	claims := traffic.Claims{}
	for name, values := range v.Header {
		if e.Injects(name) {
			claims[strings.ToLower(name)] = values
		}
		size += len(name) + len(strings.Join(values, ""))
	}
	if names := v.Header[string(e.NameHeader)]; strings.Join(names, "") != "" {
		var roles []string
		for role := range strings.SplitSeq(strings.Join(v.Header[string(e.RolesHeader)], ","), ",") {
			roles = append(roles, strings.TrimSpace(role))
		}
		v.Named = true
		if len(names) == 1 {
			v.Caller = newCaller(e.Name, &e.Grants, names[0], v.Header[string(e.NamespaceHeader)], roles)
		}
	}
	if v.Caller != nil {
		v.Caller.Claims = claims
	}
	maps.DeleteFunc(v.Header, func(name string, _ []string) bool { return !e.Injects(name) })
	return size
}

// Injects reports whether a header of a response that allows the request goes to the backend.
func (e *External) Injects(name string) bool {
	if len(e.HeadersToInject) > 0 {
		return slices.Contains(e.HeadersToInject, policy.HeaderName(name))
	}
	// These headers describe the service's response, and would be wrong on the request.
	switch name {
	case "Cache-Control", "Date", "Etag", "Expires", "Host", "Last-Modified", "Pragma", "Server", "Set-Cookie", "Vary", "X-Content-Type-Options":
		return false
	}
	return !strings.HasPrefix(name, "Content-")
}

// usualIdentityHeaders are the prefixes of the headers in which common auth services name a user.
var usualIdentityHeaders = []string{
	"Remote-", "X-Auth-", "X-Authentik-", "X-Remote-", "X-User",
	"X-Forwarded-Email", "X-Forwarded-Groups", "X-Forwarded-Preferred-Username", "X-Forwarded-User",
}

// Owns reports whether a backend may trust the header as coming from the service. A client's copy must then be
// removed, even if the service sends none. Without headers_to_inject, only usualIdentityHeaders count.
func (e *External) Owns(name string) bool {
	name = Dashed(name)
	if len(e.HeadersToInject) > 0 {
		return slices.ContainsFunc(e.HeadersToInject, func(own policy.HeaderName) bool { return Dashed(string(own)) == name })
	}
	return slices.ContainsFunc(usualIdentityHeaders, func(start string) bool { return strings.HasPrefix(name, start) })
}

// Replaces reports whether the header is in both headers_to_send and headers_to_inject,
// as when the service exchanges one credential for another.
func (e *External) Replaces(name string) bool {
	return slices.Contains(e.HeadersToSend, policy.HeaderName(name)) && slices.Contains(e.HeadersToInject, policy.HeaderName(name))
}

func dropConnectionHeaders(header http.Header) {
	for name := range strings.SplitSeq(strings.Join(header["Connection"], ","), ",") {
		header.Del(strings.TrimSpace(name))
	}
	maps.DeleteFunc(header, func(name string, _ []string) bool { return httpheader.IsDroppedFromAuthResponse(name) })
}
