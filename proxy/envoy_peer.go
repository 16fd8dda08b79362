package proxy

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/settings"
)

// envoyPeer is a peer of a decision listener, as a decide.Decider.
type envoyPeer struct {
	proxy *Proxy
	// listener returns the present settings. A reload may stop trusting a peer whose connection is open.
	listener   func() *settings.Listener
	remoteAddr string
	// header and proto are those of the call, if an HTTP front has read it.
	header http.Header
	proto  string
}

func (p *Proxy) deciderFor(listener func() *settings.Listener, remoteAddr string) decide.Decider {
	return &envoyPeer{proxy: p, listener: listener, remoteAddr: remoteAddr}
}

// DecideRequest implements decide.Decider.
func (e *envoyPeer) DecideRequest(ctx context.Context, r *decide.Request) (answer decide.Answer) {
	w := &answerRecorder{header: http.Header{}}
	served := e.serve(ctx, w, r.Call, r.Header, func(f *forwarder) {
		described, refused := f.describeEnvoyRequest(r)
		if refused != nil {
			f.rejectCall(refused)
			answer.Message = refused.message
			return
		}
		f.decide(described, r.Scheme)
		if f.refused != nil {
			// As in answerExtAuthz, there is no tarpit.
			f.refuse(f.refused)
			answer.Message = f.refused.message
			return
		}
		answer = decide.Answer{Allowed: true, RemovedHeaders: f.fillChangedHeader(), RemovedArguments: f.removedArguments()}
		answer.BackendHeader = f.outgoing.Clone()
		f.finishAllow(w.header)
	})
	if !served {
		return decide.Answer{Status: http.StatusInternalServerError}
	}
	answer.Status = w.status
	answer.Body = w.body
	answer.ClientHeader = w.header
	return answer
}

func (d *decision) describeEnvoyRequest(r *decide.Request) (*http.Request, *refusal) {
	const prefix = "attributes.request.http."
	if refused := d.checkAsker(); refused != nil {
		return nil, refused
	}
	call := d.Request
	call.Header = r.Header
	if r.Source != "" {
		if _, err := netip.ParseAddr(r.Source); err != nil {
			return nil, badRequest("attributes.source.address is not an IP address")
		}
		// Envoy's peer is the last hop. What the header says counts only if that hop is trusted.
		call.Header.Add(d.addressHeader(), r.Source)
	}
	described, refused := describeRequest(call, part{prefix + "method", []string{r.Method}}, part{prefix + "path", []string{r.Target}})
	if refused := cmp.Or(refused, d.checkAddressHeader(false)); refused != nil {
		return nil, refused
	}
	described.Host = r.Host
	described.ContentLength = r.Size
	return described, nil
}

// DecideDescriptors implements decide.Decider.
func (e *envoyPeer) DecideDescriptors(ctx context.Context, call *decide.Descriptors) (statuses []decide.Status, failure *decide.Error) {
	served := e.serve(ctx, &answerRecorder{}, call.Call, e.header, func(f *forwarder) {
		f.recordCall()
		var refused *refusal
		statuses, refused = f.decideDescriptors(call)
		if refused != nil {
			f.Status = refused.status
			f.Ending = refused.ending
			f.Error = refused.message
			failure = &decide.Error{Status: refused.status, Message: refused.message}
		}
	})
	if !served {
		return nil, &decide.Error{Status: http.StatusInternalServerError, Message: "the call could not be decided"}
	}
	return statuses, failure
}

// serve is serveCall for a call that no front has read. It reports false where a front would have been told to abort.
func (e *envoyPeer) serve(ctx context.Context, w *answerRecorder, path string, header http.Header, answer func(*forwarder)) (served bool) {
	// exchange.finish has logged any other panic, and turned it into an abort.
	defer func() { _ = recover() }()
	call := http.Request{
		Method: http.MethodPost, URL: &url.URL{Path: path}, RequestURI: path, Proto: cmp.Or(e.proto, "HTTP/2.0"),
		Header: header, Body: http.NoBody, RemoteAddr: e.remoteAddr,
	}
	call.ProtoMajor, call.ProtoMinor, _ = http.ParseHTTPVersion(call.Proto) // a front passes on no other version
	e.proxy.serveCall(w, call.WithContext(ctx), e.listener(), answer)
	return true
}

// answerRecorder is a front.Writer that keeps the response, for it to be sent inside a message.
type answerRecorder struct {
	header http.Header
	status int
	body   []byte
}

func (a *answerRecorder) Header() http.Header    { return a.header }
func (a *answerRecorder) WriteHeader(status int) { a.status = status }

func (a *answerRecorder) Write(p []byte) (int, error) {
	a.body = append(a.body, p...)
	return len(p), nil
}

func (*answerRecorder) FlushError() error                { return nil }
func (*answerRecorder) SetReadDeadline(time.Time) error  { return nil }
func (*answerRecorder) SetWriteDeadline(time.Time) error { return nil }
func (*answerRecorder) EnableFullDuplex() error          { return nil }
