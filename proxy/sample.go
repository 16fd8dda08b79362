package proxy

import (
	"net/http"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// sampler is a Limiter with adaptive limits. With any other, they stay at their maximum.
type sampler interface {
	Sample(*quota.Charge, adaptive.Sample)
}

func isAdaptive(c quota.Charge) bool { return c.Quota.AdaptiveMin > 0 && !c.Refused }

// isSampled reports whether the admitted request holds a slot of an adaptive quota.
func (d *decision) isSampled() bool {
	return d.holdsSlots.Load() && slices.ContainsFunc(d.Charges, isAdaptive)
}

// sampleBackend tells the request's adaptive quotas how the backend has answered. failure is nil if the head of a
// response has come.
func (f *forwarder) sampleBackend(failure *upstream.Failure) {
	limiter, ok := f.proxy.config.Limiter.(sampler)
	outcome, telling := f.backendOutcome(failure)
	if !ok || !telling {
		return
	}
	// Wait leaves out authd's own queues, and ends with the head. It includes the time that a client took to send its body.
	sample := adaptive.Sample{Outcome: outcome, Latency: f.backend.Trace.Wait - time.Duration(f.body.readTime.Load())}
	for i := range f.Charges {
		if isAdaptive(f.Charges[i]) {
			limiter.Sample(&f.Charges[i], sample)
		}
	}
}

// backendOutcome returns false for an ending that says nothing of the backend's load. Most errors are answered
// without the usual work, so their latency would pass for that of an idle backend.
func (f *forwarder) backendOutcome(failure *upstream.Failure) (adaptive.Outcome, bool) {
	if failure == nil {
		status := f.backend.Response.Status
		if status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout {
			return adaptive.Overloaded, true
		}
		return adaptive.Answered, status < http.StatusBadRequest
	}
	bodySent := f.body.ended.Load() || f.body.size.Load() == f.Request.ContentLength
	switch failure.Reason {
	case upstream.ConnectTimeout:
		return adaptive.Overloaded, true
	case upstream.ResponseTimeout:
		return adaptive.Overloaded, !f.body.isReading()
	default:
		return adaptive.Abandoned, failure.Reason == upstream.ClientGone && bodySent
	}
}

// readTimed reads from the client, and adds to readTime if the request is sampled.
func (b *requestBody) readTimed(p []byte) (int, error) {
	if !b.forwarder.sampled {
		return b.forwarder.Request.Body.Read(p)
	}
	began := time.Now()
	n, err := b.forwarder.Request.Body.Read(p)
	b.readTime.Add(int64(time.Since(began)))
	return n, err
}

func (b *requestBody) isReading() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.reading
}
