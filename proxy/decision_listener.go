package proxy

import (
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
)

// The paths of a decision listener. The path alone chooses the convention, because each of the proxies
// passes on a client's copy of the other conventions' headers.
const (
	forwardAuthPath = "/forward-auth"
	authRequestPath = "/auth-request"
	extAuthzPath    = "/ext-authz"
	checkPath       = "/v1/check"
	descriptorsPath = "/json"
)

var (
	untrustedAsker = &refusal{status: http.StatusForbidden, ending: traffic.AddressDenied, message: "this address is not in the listener's trusted_proxies"}
	unknownCall    = &refusal{
		status: http.StatusNotFound, ending: traffic.NoRoute,
		message: "a decision listener serves /forward-auth, /auth-request, /ext-authz/..., /json, /v1/check and Envoy's gRPC services",
	}
)

// serveHTTP serves a request to any listener that speaks HTTP.
func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request, listener *settings.Listener) {
	switch {
	case listener.Mode != settings.ModeDecision:
		p.serve(w, r, listener)
	case !listener.MayAsk(peerOf(r.RemoteAddr)):
		p.serveCall(w, r, listener, func(f *forwarder) { f.rejectCall(untrustedAsker) })
	case r.URL.Path == forwardAuthPath:
		p.serveCall(w, r, listener, forwardAuth.answer)
	case r.URL.Path == authRequestPath:
		p.serveCall(w, r, listener, authRequest.answer)
	case strings.HasPrefix(r.URL.Path, extAuthzPath+"/"):
		p.serveCall(w, r, listener, (*forwarder).answerExtAuthz)
	case r.URL.Path == checkPath:
		p.serveCall(w, r, listener, (*forwarder).answerChecks)
	case p.config.Envoy != nil && (r.URL.Path == descriptorsPath || isGRPC(r)):
		p.config.Envoy.ServeCall(w, r, &envoyPeer{p, func() *settings.Listener { return listener }, r.RemoteAddr, r.Header, r.Proto})
	default:
		p.serveCall(w, r, listener, func(f *forwarder) { f.rejectCall(unknownCall) })
	}
}

// serveCall is serve for a call to a decision listener. Until answer replaces it, the decision's request is the call.
func (p *Proxy) serveCall(w http.ResponseWriter, r *http.Request, listener *settings.Listener, answer func(*forwarder)) {
	x := p.beginExchange(w, r, listener)
	defer x.finish()
	x.decision.decidesOnly = true
	answer(&x.forwarder)
}

// recordCall makes the call itself the subject of the record.
func (d *decision) recordCall() {
	d.Path = d.Request.URL.Path
	d.Address = peerOf(d.Request.RemoteAddr)
}

// checkAsker is serveHTTP's check of the peer, for a call that has not come that way.
func (d *decision) checkAsker() *refusal {
	if !d.listener.MayAsk(peerOf(d.Request.RemoteAddr)) {
		return untrustedAsker
	}
	return nil
}

// checkDeadline refuses a call whose caller has stopped waiting, so that it is not charged.
func (d *decision) checkDeadline() *refusal {
	if d.Request.Context().Err() != nil {
		return callExpired
	}
	return nil
}

var callExpired = &refusal{status: http.StatusGatewayTimeout, ending: traffic.ClientGone, message: "the call expired before it was decided"}

// rejectCall answers a call that gets no decision. The answer is for a program, so no error page replaces it.
func (f *forwarder) rejectCall(r *refusal) {
	f.recordCall()
	f.Ending = r.ending
	f.Error = r.message
	if r.retryAfter > 0 {
		f.client.Header()["Retry-After"] = numberValue(wholeSeconds(r.retryAfter))
	}
	f.scratch = append(appendJSONString(append(f.scratch[:0], `{"errors":[`...), r.message), "]}\n"...)
	f.writeJSON(r.status, f.scratch)
}

func (f *forwarder) writeJSON(status int, body []byte) {
	f.Status = status
	header := f.client.Header()
	header["Content-Type"] = jsonType
	header["Cache-Control"] = noStore
	f.client.WriteHeader(status)
	n, _ := f.client.Write(body) // a caller that has left needs no answer
	f.BytesOut = int64(n)
}

// explainsDecision reports whether Explain is asked about a decision listener of this node: the one
// that has this name or, with no name, the only kind that the node has.
func (p *Proxy) explainsDecision(name string) bool {
	listeners := p.served.Load()
	if listeners == nil {
		return false
	}
	has := func(mode func(settings.ListenerMode) bool) bool {
		return slices.ContainsFunc(*listeners, func(l settings.Listener) bool { return mode(l.Mode) && (name == "" || l.Name == name) })
	}
	decides := func(mode settings.ListenerMode) bool { return mode == settings.ModeDecision }
	forwards := func(mode settings.ListenerMode) bool {
		return mode != settings.ModeDecision && mode != settings.ModeTCP
	}
	return has(decides) && !has(forwards)
}
