package proxy

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/quota"
)

// beginTrace starts the span of an HTTP request or of a call, if tracing is on.
func (d *decision) beginTrace() {
	tracer := d.proxy.config.Tracer
	if tracer == nil || !tracer.IsOn() {
		return
	}
	peer := peerOf(d.Request.RemoteAddr)
	trusted := d.listener.TrustedProxies.Contains(peer)
	if d.listener.Mode == settings.ModeDecision {
		trusted = d.listener.MayAsk(peer)
	}
	d.trace = tracer.Begin(d.Request.Context(), d.Request.Header, trusted)
	if d.trace != nil {
		d.TraceID = d.trace.ID()
	}
}

// endTrace ends the request's span. The record must be complete.
func (d *decision) endTrace() {
	if d.trace != nil {
		d.trace.End(&d.Record, d.pathPattern(), d.grpcStatus)
	}
}

// callPaths are the paths of the calls to a decision listener that may have no route.
var callPaths = []string{forwardAuthPath, authRequestPath, checkPath, descriptorsPath, "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"}

// pathPattern names the request's span. Unlike the path, it has few values.
func (d *decision) pathPattern() string {
	switch {
	case d.Route != nil:
		return d.Route.Match.PathPrefix
	case d.decidesOnly && slices.Contains(callPaths, d.Path):
		return d.Path
	}
	return ""
}

func (d *decision) recordsSpans() bool { return d.trace != nil && d.trace.Sampled() }

// waitReporter is a Limiter that can tell whether it had to wait for the ledger or for a slot.
type waitReporter interface {
	AdmitReportingWait(context.Context, []quota.Charge) (decision quota.Decision, waited bool)
}

// callLimiter is the limiter's Admit, with a span if the request has to wait.
func (d *decision) callLimiter(ctx context.Context, charges []quota.Charge) quota.Decision {
	limiter := d.proxy.config.Limiter
	if !d.recordsSpans() {
		return limiter.Admit(ctx, charges)
	}
	reporter, reports := limiter.(waitReporter)
	if !reports {
		return limiter.Admit(ctx, charges)
	}
	start := time.Now()
	answer, waited := reporter.AdmitReportingWait(ctx, charges)
	if waited {
		queue := spans.Ledger
		if slices.ContainsFunc(charges, hasQueue) {
			queue = spans.Concurrency
		}
		d.trace.Waited(spans.Wait{For: queue, Duration: time.Since(start), Quotas: quotaNames(charges)})
	}
	return answer
}

func hasQueue(c quota.Charge) bool {
	return c.Quota.Measure == quota.Slots && c.Quota.QueueTimeout > 0 && !c.Quota.Shadow
}

func quotaNames(charges []quota.Charge) (names []string) {
	for i := range charges {
		names = append(names, charges[i].Quota.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// traceAttemptWait records the wait for a turn to check a credential. Most turns come at once, and get no span.
func (d *decision) traceAttemptWait(wait time.Duration) {
	if d.recordsSpans() && wait >= time.Millisecond {
		d.trace.Waited(spans.Wait{For: spans.AuthFailures, Duration: wait, Quotas: quotaNames(d.authFailures.charges)})
	}
}

// prove is m.Prove, in a span.
func (d *decision) prove(name string, m *provider.Method) (provider.Proof, error) {
	if d.trace == nil {
		return m.Prove(d.Request, d.tables.users, d)
	}
	span := d.trace.BeginAuth(name)
	proof, err := m.Prove(d.Request.WithContext(spans.NewContext(d.Request.Context(), span)), d.tables.users, d)
	switch {
	case err != nil:
		span.End(d.providerFailure(err))
	case proof.Caller != nil:
		span.End(spans.Result{Verdict: "allowed"})
	case proof.Credential == "":
		span.End(spans.Result{Verdict: "no_credential"})
	default:
		span.End(spans.Result{Verdict: "denied"})
	}
	return proof, err
}

// callExternal is service.Ask, in a span.
func (d *decision) callExternal(service *provider.External, request provider.ExternalRequest) (*provider.ExternalResult, error) {
	if d.trace == nil {
		return service.Ask(d.Request.Context(), request, d.mayCallExternal)
	}
	span := d.trace.BeginAuth(service.Name)
	verdict, err := service.Ask(spans.NewContext(d.Request.Context(), span), request, d.mayCallExternal)
	switch {
	case err != nil:
		span.End(d.providerFailure(err))
	case verdict.Allowed:
		span.End(spans.Result{Verdict: "allowed"})
	case verdict.Status >= http.StatusInternalServerError:
		span.End(spans.Result{Verdict: "denied", Failure: traffic.ProviderFailed})
	default:
		span.End(spans.Result{Verdict: "denied"})
	}
	return verdict, err
}

// providerFailure leaves out the error's text, which may repeat what the provider was sent.
func (d *decision) providerFailure(err error) spans.Result {
	switch {
	case errors.Is(err, auth.ErrRefused):
		return spans.Result{Verdict: "not_asked"}
	case d.Request.Context().Err() != nil:
		return spans.Result{Failure: traffic.ClientGone}
	}
	return spans.Result{Failure: traffic.ProviderFailed}
}
