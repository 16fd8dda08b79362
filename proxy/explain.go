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
// pipeline's own steps, checks no credential and spends nothing. An error means
// that the question is invalid.
func (p *Proxy) Explain(view *policy.View, question traffic.Question) (traffic.Explanation, error) {
	request, err := requestFor(question)
	if err != nil {
		return traffic.Explanation{}, err
	}
	d := &decision{proxy: p, tables: p.compile(view), listener: &settings.Listener{Name: question.Listener}}
	d.Request = request
	d.Address = cmp.Or(question.Address, loopback).Unmap()
	if refused := d.cleanPath(); refused != nil {
		return traffic.Explanation{}, schema.Errorf("path", "%s", refused.message)
	}
	d.assumed, err = d.tables.assumeCaller(question)
	if err != nil {
		return traffic.Explanation{}, err
	}
	d.assignID()
	d.refused = d.checkAccess()
	return d.explain(), nil
}

// explain takes the place of admit: it lists the quotas that the request would meet, and charges none.
func (d *decision) explain() traffic.Explanation {
	var denied *refusal
	if d.refused != nil && d.refused.chargesAddress {
		denied = d.refused
	}
	denied = d.resolveCharges(denied)

	isAuthFailure := func(e quota.Explanation) bool { return countsAuthFailures(quota.Charge{Quota: e.Quota}) }
	isOther := func(e quota.Explanation) bool { return !isAuthFailure(e) }
	all := d.tables.view.Quotas
	quotas := slices.Concat(
		slices.DeleteFunc(all.Explain(d.describeForQuotas(denied != nil)), isAuthFailure),
		slices.DeleteFunc(all.Explain(d.describeForAuthFailures()), isOther),
	)
	explanation := traffic.Explanation{Path: d.Path, RouteOwner: d.RouteOwner, Namespace: d.Namespace, Rule: d.Rule, Quotas: quotas}
	if d.route != nil {
		explanation.Route = d.route.Name
	}
	if refused := cmp.Or(denied, d.refused); refused != nil {
		explanation.Status = refused.status
		explanation.Refusal = refused.message
	}
	return explanation
}

func requestFor(question traffic.Question) (*http.Request, error) {
	target := question.Target
	if !strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "http://") && !strings.HasPrefix(target, "https://") {
		// Quotas are written with no leading slash, so paths often are too.
		target = "/" + target
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, schema.Errorf("path", "the target is neither a path nor a URL: %v", errors.Unwrap(err))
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

// assumedCaller stands in for a credential in a dry run. It counts as proved by a method that every route accepts.
type assumedCaller struct {
	// caller is nil for an anonymous request.
	caller *traffic.Caller
	// user is nil unless the caller is one of authd's own users.
	user *policy.User
}

// assumeCaller returns the caller that question describes. It copies a user's Caller before
// it changes the roles or claims, because real requests share the original.
func (t *tables) assumeCaller(question traffic.Question) (*assumedCaller, error) {
	a := &assumedCaller{}
	switch provider, name, provided := strings.Cut(question.User, ":"); {
	case provided:
		a.caller = traffic.NewCaller(provider, name)
		a.caller.Namespace = strings.Trim(question.Namespace, "/")
	case question.User != "":
		identity := t.users.Assume(question.User)
		a.caller = identity.Caller
		a.user = identity.User
		if a.caller == nil {
			names := t.view.State.Names(policy.KindUser)
			return nil, schema.Errorf("user", "there is no user %.80q%s", question.User, schema.Suggest(question.User, names))
		}
	case len(question.Roles) > 0:
		// No user can have this name, so only the roles affect the result.
		a.caller = traffic.NewCaller("", "(someone)")
		a.caller.Namespace = strings.Trim(question.Namespace, "/")
	}
	if len(question.Roles) > 0 {
		a.caller = new(*a.caller)
		a.caller.Roles = question.Roles
	}
	if len(question.Claims) > 0 && a.caller != nil {
		a.caller = new(*a.caller)
		a.caller.Claims = question.Claims
	}
	return a, nil
}
