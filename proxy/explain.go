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
	tables := p.compile(view)
	found, err := p.explainWith(tables, question, p.explainsDecision(question.Listener))
	if err != nil || found.Route != "" || question.Listener != "" || question.Anywhere {
		return found, err
	}
	// The question names no listener, and may be about a route that only decision listeners serve.
	if other, otherErr := p.explainWith(tables, question, true); otherErr == nil && other.Route != "" {
		return other, nil
	}
	return found, nil
}

func (p *Proxy) explainWith(tables *tables, question traffic.Question, decidesOnly bool) (traffic.Explanation, error) {
	request, err := requestFor(question)
	if err != nil {
		return traffic.Explanation{}, err
	}
	d := &decision{proxy: p, tables: tables, listener: &settings.Listener{Name: question.Listener}, decidesOnly: decidesOnly}
	d.Request = request
	d.Model = question.Model
	d.Address = cmp.Or(question.Address, loopback).Unmap()
	if refused := d.cleanPath(); refused != nil {
		return traffic.Explanation{}, schema.Errorf("path", "%s", refused.message)
	}
	if refused := d.readHost(); refused != nil {
		return traffic.Explanation{}, schema.Errorf("host", "%s", refused.message)
	}
	d.assumed, err = d.assumeCaller(question)
	if err != nil {
		return traffic.Explanation{}, err
	}
	d.assignID()
	if question.Anywhere {
		return d.explainAnywhere(question), nil
	}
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
	if denied == nil && d.refused == nil {
		d.refused = d.checkGroupHeaders(slices.DeleteFunc(d.chargeBuf, countsAuthFailures))
	}

	isAuthFailure := func(e quota.Explanation) bool { return countsAuthFailures(quota.Charge{Quota: e.Quota}) }
	isOther := func(e quota.Explanation) bool { return !isAuthFailure(e) }
	quotas := slices.Concat(
		slices.DeleteFunc(d.explainQuotas(d.describeForQuotas(denied != nil)), isAuthFailure),
		slices.DeleteFunc(d.explainQuotas(d.describeForAuthFailures()), isOther),
	)
	if d.decidesOnly {
		d.refused = cmp.Or(d.refused, d.explainDecidable(quotas))
	} else {
		d.refused = cmp.Or(d.refused, d.explainUsage(quotas, denied == nil && d.refused == nil))
	}
	if d.refused != nil && d.refused.free {
		quotas = slices.DeleteFunc(quotas, isOther)
	}
	explanation := traffic.Explanation{Path: d.Path, RouteOwner: d.RouteOwner, Namespace: d.Namespace, Rule: d.Rule, Quotas: quotas}
	if d.route != nil {
		explanation.Route = d.route.Name
		explanation.Cost = int64(d.route.Cost)
	}
	if refused := cmp.Or(denied, d.refused); refused != nil {
		explanation.Status = refused.status
		explanation.Refusal = refused.message
	} else if d.rules != nil && d.rules.rewriter != nil && !d.decidesOnly {
		explanation.RewrittenBy = d.rules.rewriter.Name
		query := d.rules.editQuery(d.queryWithoutCredentials(d.Request.URL.RawQuery))
		explanation.RewrittenTo = strings.TrimSuffix(d.backendMethod()+" "+d.backendPath().Escaped+"?"+query, "?")
	}
	if d.assumed.disabled && explanation.Status == http.StatusUnauthorized {
		explanation.Refusal += ": the user is disabled"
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
	delete(r.Header, "Host")
	return r, nil
}
