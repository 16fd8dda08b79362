package proxy

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/route"
)

// convention names the headers in which a proxy describes the request that it asks about.
type convention struct{ methodHeader, targetHeader string }

var (
	forwardAuth = convention{"X-Forwarded-Method", "X-Forwarded-Uri"}
	authRequest = convention{"X-Original-Method", "X-Original-URI"}
)

// part is one part of a described request. name says where the call holds it, for errors.
type part struct {
	name   string
	values []string
}

func headerPart(header http.Header, name string) part { return part{name, header.Values(name)} }

// read returns the part's one value, if isValid accepts it. expected says what would be valid.
func (p part) read(isValid func(string) bool, expected string) (string, *refusal) {
	switch {
	case len(p.values) == 0 || p.values[0] == "":
		return "", badRequest(p.name + " is missing")
	case len(p.values) > 1:
		return "", badRequest(p.name + " is given more than once")
	case !isValid(p.values[0]):
		return "", badRequest(p.name + " is not " + expected)
	}
	return p.values[0], nil
}

// answer decides the request that a call of Traefik, Caddy or nginx describes.
func (c convention) answer(f *forwarder) {
	header := f.Request.Header
	described, refused := describeRequest(f.Request, headerPart(header, c.methodHeader), headerPart(header, c.targetHeader))
	host, badHost := headerPart(header, "X-Forwarded-Host").read(route.IsValidHost, "a host with an optional port")
	if refused := cmp.Or(refused, badHost, f.checkAddressHeader(true)); refused != nil {
		f.rejectCall(refused)
		return
	}
	described.Host = host
	f.decide(described, header.Get("X-Forwarded-Proto"))
	if f.refused == nil {
		f.allow()
		return
	}
	if f.refused.status < http.StatusMultipleChoices {
		f.refused = f.refuseInPlaceOfAnswer()
	}
	f.answer()
}

// answerExtAuthz decides a call of Envoy over HTTP. That is the client's own request, below a prefix.
func (f *forwarder) answerExtAuthz() {
	call := f.Request
	target := *call.URL
	target.Path = strings.TrimPrefix(target.Path, extAuthzPath)
	target.RawPath = strings.TrimPrefix(target.RawPath, extAuthzPath)
	if refused := cmp.Or(checkNoFragment("the request's target", call.RequestURI), f.checkAddressHeader(false)); refused != nil {
		f.rejectCall(refused)
		return
	}
	described := new(*call)
	described.URL = &target
	f.decide(described, call.Header.Get("X-Forwarded-Proto"))
	switch {
	case f.refused == nil:
		f.allowForEnvoy()
	case f.refused.status == http.StatusOK:
		f.refuse(f.refuseInPlaceOfAnswer())
	default:
		// There is no tarpit. Envoy would time out, and may then let the request pass.
		f.refuse(f.refused)
	}
}

// describeRequest returns a copy of call with the client's method and target.
func describeRequest(call *http.Request, method, target part) (*http.Request, *refusal) {
	var parsed *url.URL
	isTarget := func(text string) bool {
		var err error
		parsed, err = url.ParseRequestURI(text)
		return err == nil && text[0] == '/' && !strings.Contains(text, " ")
	}
	name, badMethod := method.read(httpguts.ValidHeaderFieldName, "a method")
	text, badTarget := target.read(isTarget, "a path with an optional query")
	if refused := cmp.Or(badMethod, badTarget, checkNoFragment(target.name, text)); refused != nil {
		return nil, refused
	}
	described := new(*call)
	described.Method = name
	described.URL = parsed
	described.RequestURI = text
	return described, nil
}

// checkNoFragment refuses a target with a "#". authd escapes one that it forwards, but nginx passes it on. A backend
// may then serve "/login#x" as "/login", which no route, rule or quota has seen.
func checkNoFragment(name, target string) *refusal {
	if strings.Contains(target, "#") {
		return badRequest(name + " has a # that is not escaped")
	}
	return nil
}

func (d *decision) addressHeader() string {
	return string(cmp.Or(d.listener.RealIPHeader, forwardedFor))
}

// checkAddressHeader refuses a call whose client would wrongly be given the address of the proxy that asks.
func (d *decision) checkAddressHeader(required bool) *refusal {
	name := d.addressHeader()
	lines := d.Request.Header[name]
	if required && (len(lines) == 0 || lines[len(lines)-1] == "") {
		return badRequest(name + " is missing")
	}
	if _, invalid := rightmostUntrusted(lines, d.listener.TrustedProxies, loopback); invalid != "" {
		return badRequest(name + " is not a list of IP addresses")
	}
	return nil
}

// describedTLS stands for a client's TLS connection to another proxy. It holds no certificate.
var describedTLS = &tls.ConnectionState{}

// decide runs the pipeline on the request that a call describes, and sets refused.
func (d *decision) decide(described *http.Request, scheme string) {
	// The call's own TLS state must go, or the proxy's certificate would identify every client.
	described.TLS = nil
	if strings.EqualFold(scheme, "https") || strings.EqualFold(scheme, "wss") {
		described.TLS = describedTLS
	}
	d.Request = described
	d.refused = d.checkDeadline()
	if d.refused != nil {
		d.recordCall()
		return
	}
	d.refused = d.run()
}

// refuseInPlaceOfAnswer replaces an answer of authd's own, such as a rule's 200, that the proxy would take
// for an allow. It would then forward a request that nobody has authorised.
func (d *decision) refuseInPlaceOfAnswer() *refusal {
	message := fmt.Sprintf("authd answers this request itself with %d, which the proxy in front cannot pass on", d.refused.status)
	return &refusal{status: http.StatusForbidden, ending: d.refused.ending, message: message}
}
