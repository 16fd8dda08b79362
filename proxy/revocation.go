package proxy

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// recheckInterval is how often the credential of an open stream is checked against the current policy.
const recheckInterval = time.Second

var revoked = &refusal{status: http.StatusUnauthorized, ending: traffic.Revoked, message: "the credentials are no longer valid", challenge: []string{`Bearer realm="Restricted"`}}

// credentialWatch ends a long request once its credential is revoked. A quick request with no body has none, and so pays nothing.
type credentialWatch struct {
	// cancel frees the backend request's context, or is nil. Only the request's goroutine uses it.
	cancel context.CancelFunc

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

// watchBackendRequest lets a revocation end the wait for the client's body, and for the backend's response.
// It also lets that response outlast the client, if it may report a cost.
func (f *forwarder) watchBackendRequest(out *upstream.Request) {
	if f.Caller == nil && !f.awaitsCost() {
		return
	}
	out.Watcher = (*upstreamClient)(f)
	if f.Caller != nil && out.Body != nil {
		f.onRevocation((*upstreamClient)(f).InterruptBody)
	}
}

// Watch implements upstream.Watcher.
func (c *upstreamClient) Watch(parent context.Context) context.Context {
	f := (*forwarder)(c)
	if f.awaitsCost() {
		parent = f.watchForCost().ctx
	}
	if f.Caller == nil {
		return parent
	}
	ctx, cancel := context.WithCancel(parent)
	f.onRevocation(cancel)
	c.watch.cancel = cancel
	return ctx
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

// stop may be called on a nil watch. Call it once the backend's exchange is closed.
func (w *credentialWatch) stop() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
	w.decision = nil
	if w.cancel != nil {
		w.cancel()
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

func (noSlowChecks) CountsFailures() bool { return false }
func (noSlowChecks) BeginCheck() bool     { return false }
func (noSlowChecks) PassCheck()           {}
