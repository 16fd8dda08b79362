package route

import (
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	expression "github.com/authd-proxy/authd/internal/condition"
)

// Request is what routes may know of a request.
type Request struct {
	Method string
	// Path is cleaned and decoded.
	Path string
	Host string
	// Query is raw.
	Query  string
	Header http.Header
	// AnnouncedHeaders is a preflight's list of the headers that the request to follow will have. Their
	// values are unknown, so each meets any condition.
	AnnouncedHeaders []string
	// Entity and Namespace are the caller's. Entity is empty for an anonymous one.
	Entity, Namespace string
	Conditions        Conditions
	// DecidesOnly says that the request came to a decision listener, where routes with forward = false match too.
	DecidesOnly bool
}

// Conditions evaluates a route's when expression. It is asked only if the rest of the match block holds.
type Conditions interface {
	Holds(when *expression.Program, anonymous bool) bool
}

// source is a part of a request that has text values.
type source struct {
	kind sourceKind
	name string
}

type sourceKind uint8

const (
	fromHost sourceKind = iota
	fromHeader
	fromQuery
	fromPath
	fromMethod
)

// mayFollowWith reports whether s is one of the AnnouncedHeaders.
func (r *Request) mayFollowWith(s source) bool {
	return s.kind == fromHeader && httpguts.HeaderValuesContainsToken(r.AnnouncedHeaders, s.name)
}

// anyValue calls accepts with each value of s in r, and reports whether it returned true for any.
func (r *Request) anyValue(s source, accepts func(string) bool) bool {
	switch s.kind {
	case fromPath:
		return accepts(r.Path)
	case fromMethod:
		return accepts(r.Method)
	case fromHost:
		name, withPort := hostForms(r.Host)
		return accepts(name) || (withPort != name && accepts(withPort))
	case fromHeader:
		for _, value := range r.Header[s.name] {
			if accepts(value) {
				return true
			}
		}
	case fromQuery:
		for argument := range strings.SplitSeq(r.Query, "&") {
			if name, value, _ := strings.Cut(argument, "="); unescape(name) == s.name && accepts(unescape(value)) {
				return true
			}
		}
	}
	return false
}

// hostForms returns a host in lower case and with no final dot, without and with its port.
func hostForms(host string) (name, withPort string) {
	host = strings.ToLower(host)
	name = host
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		name = host[:colon]
	}
	if bare, dotted := strings.CutSuffix(name, "."); dotted {
		return bare, bare + host[len(name):]
	}
	return name, host
}

// unescape decodes part of a query. Text with a malformed escape is returned as it is.
func unescape(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}
