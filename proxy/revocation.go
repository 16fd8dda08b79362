package proxy

import (
	"net/http"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// recheckInterval is how often the credential of an open stream is checked against the current policy.
const recheckInterval = time.Second

var revoked = &refusal{status: http.StatusUnauthorized, ending: traffic.Revoked, message: "the credentials are no longer valid", challenge: []string{`Bearer realm="Restricted"`}}

// credentialWatch ends a long request once its credential is revoked. Short requests have none, and so pay nothing.
type credentialWatch struct {
	// mu guards the fields below, and is held during a check. So once stop has
	// returned, no check reads the decision, which may then be reused.
	mu sync.Mutex
	// decision is nil once the watch has stopped.
	decision *decision
	timer    *time.Timer
	// enders break off the parts of the request that may be blocked.
	enders []func()
}

// onRevocation has end called, on another goroutine, if the caller's credential stops being valid before the request ends.
func (f *forwarder) onRevocation(end func()) {
	if f.watch == nil {
		f.watch = &credentialWatch{decision: f.decision}
	}
	w := f.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	w.enders = append(w.enders, end)
	if w.timer == nil {
		w.timer = time.AfterFunc(recheckInterval, w.check)
	} else if f.interruption.Load() == revoked {
		end()
	}
}

// watchUpload covers a body that may flow for long before the backend answers.
func (f *forwarder) watchUpload() {
	if f.Caller != nil && mayLastLong(f.Request.ContentLength) {
		f.onRevocation((*upstreamClient)(f).InterruptBody)
	}
}

// watchResponse covers an event stream or a download.
func (f *forwarder) watchResponse() {
	if f.Caller != nil && mayLastLong(f.backend.Response.ContentLength) {
		f.onRevocation(f.backend.Cancellable())
	}
}

func mayLastLong(contentLength int64) bool {
	return contentLength < 0 || contentLength > copyBufferSize
}

func (w *credentialWatch) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	d := w.decision
	switch {
	case d == nil:
	case d.credentialHolds(d.proxy.tables.Load()):
		w.timer.Reset(recheckInterval)
	default:
		d.interruption.Store(revoked)
		for _, end := range w.enders {
			end()
		}
	}
}

// stop may be called on a nil watch.
func (w *credentialWatch) stop() {
	if w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.timer.Stop()
		w.decision = nil
	}
}

// credentialHolds reports whether the request's credential still identifies its caller under a
// later policy. It reads only what no step changes after admission, and calls no other server.
func (d *decision) credentialHolds(current *tables) bool {
	caller := d.Caller
	if d.route.Auth.CloseOnExpiry && !caller.Expires.IsZero() && !wallclock.Now().Before(caller.Expires) {
		return false
	}
	switch {
	case d.credentials.provider != nil:
		method := current.providers.Method(d.credentials.provider.Name())
		return method != nil && method.StillKnows(d.Request, current.users, caller)
	case caller.Provider != "":
		return policy.Get[*policy.ExternalAuth](current.view.State, caller.Provider) != nil
	}
	identity, _ := current.users.Identify(d.Request, d.credentials.method, noSlowChecks{}) // an error leaves no caller
	return identity.Caller.Entity() == caller.Entity()
}

// noSlowChecks is an auth.Gate that lets no password be hashed. A password that
// has not changed since the request began is still known to be right.
type noSlowChecks struct{}

func (noSlowChecks) BeginCheck() bool { return false }
func (noSlowChecks) PassCheck()       {}
