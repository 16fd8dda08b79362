package proxy

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/quota"
)

// Explain says what the proxy would do with a request under view. It runs the
// pipeline's own steps, checks no credential and spends nothing. An error is a
// fault in the question.
func (p *Proxy) Explain(view *policy.View, question traffic.Question) (traffic.Explanation, error) {
	x := &exchange{proxy: p, tables: p.compile(view), listener: &settings.Listener{Name: question.Listener}}
	x.Address = cmp.Or(question.Address, loopback).Unmap()
	var err error
	x.Request, err = requestFor(question)
	if err != nil {
		return traffic.Explanation{}, err
	}
	if refused := x.cleanPath(); refused != nil {
		return traffic.Explanation{}, schema.Errorf("path", "%s", refused.message)
	}
	x.assignID()
	// What is denied here is denied before anyone knows who is calling.
	denied := x.filterAddress(x.tables.config.IPFilter)
	if denied == nil {
		denied = x.runPreAuthRules()
	}
	if err := x.assume(question); err != nil {
		return traffic.Explanation{}, err
	}
	if denied == nil {
		x.findRoute()
		denied = x.checkRouteCondition()
		if denied == nil {
			denied = x.authorise()
		}
		denied = x.runPostAuthRules(denied)
	} else {
		x.Caller = nil
		x.User = nil
	}
	answered := denied
	if denied != nil && !denied.chargesAddress {
		denied = nil
	}
	denied = x.resolveCharges(denied)

	isAuthFailure := func(e quota.Explanation) bool { return e.Quota.Measure == quota.AuthFailures }
	quotas := slices.Concat(
		slices.DeleteFunc(view.Quotas.Explain(x.describeForQuotas(denied != nil)), isAuthFailure),
		slices.DeleteFunc(view.Quotas.Explain(x.describeForAuthFailures()), func(e quota.Explanation) bool { return !isAuthFailure(e) }),
	)
	explanation := traffic.Explanation{Path: x.Path, RouteOwner: x.RouteOwner, Namespace: x.Namespace, Rule: x.Rule, Quotas: quotas}
	if x.route != nil {
		explanation.Route = x.route.Name
	}
	denied = cmp.Or(denied, answered)
	if denied != nil {
		explanation.Status = denied.status
		explanation.Refusal = denied.message
	}
	return explanation, nil
}

func requestFor(question traffic.Question) (*http.Request, error) {
	target := question.Target
	if !strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "http://") && !strings.HasPrefix(target, "https://") {
		// Quotas are written with no leading slash, so paths often are too.
		target = "/" + target
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, schema.Errorf("path", "this is neither a path nor a URL: %v", errors.Unwrap(err))
	}
	r := &http.Request{Method: strings.ToUpper(cmp.Or(question.Method, http.MethodGet)), URL: parsed, Header: http.Header{}}
	for name, values := range question.Header {
		for _, value := range values {
			r.Header.Add(name, value)
		}
	}
	r.Proto = "HTTP/1.1"
	if parsed.Scheme == "https" {
		r.TLS = &tls.ConnectionState{Version: tls.VersionTLS13, ServerName: parsed.Hostname()}
	}
	r.Host = cmp.Or(question.Host, r.Header.Get("Host"), parsed.Host)
	return r, nil
}

// assume makes the question's caller the request's, as if by a method that every route takes.
func (x *exchange) assume(question traffic.Question) error {
	x.credentials.assumed = true
	switch provider, name, provided := strings.Cut(question.User, ":"); {
	case provided:
		x.Caller = traffic.NewCaller(provider, name)
		x.Caller.Namespace = strings.Trim(question.Namespace, "/")
	case question.User != "":
		identity := x.tables.users.Assume(question.User)
		x.Caller = identity.Caller
		x.User = identity.User
		if x.Caller == nil {
			names := x.tables.view.State.Names(policy.KindUser)
			return schema.Errorf("user", "there is no user %.80q%s", question.User, schema.Suggest(question.User, names))
		}
	case len(question.Roles) > 0:
		// No user can have this name, so only the roles tell.
		x.Caller = traffic.NewCaller("", "(someone)")
		x.Caller.Namespace = strings.Trim(question.Namespace, "/")
	}
	if len(question.Roles) > 0 {
		x.Caller = new(*x.Caller)
		x.Caller.Roles = question.Roles
	}
	if len(question.Claims) > 0 && x.Caller != nil {
		x.Caller = new(*x.Caller)
		x.Caller.Claims = question.Claims
	}
	return nil
}
