package proxy

import (
	"net/http"
	"sync"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/llm"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// streamBufferSize is small because thousands of streams may each wait with a buffer, and their events are short.
const streamBufferSize = 2 << 10

var streamBuffers = sync.Pool{New: func() any { return new([streamBufferSize]byte) }}

// useHeldBody makes the held body the backend's, and charges for its bytes, which passed before admission.
func (f *forwarder) useHeldBody(out *upstream.Request) *refusal {
	if size := len(f.call.body); f.meter(quota.BytesIn, size) < size {
		f.settleUsage(llm.Usage{}, true)
		return f.interruption.Load()
	}
	out.ContentLength = f.held.set(f.call.Outgoing(f.call.body, out.Header, acceptsGzip(f.Request.Header["Accept-Encoding"])))
	out.Body = f.held
	out.Trailer = nil
	out.LongResponse = f.call.Streams
	delete(out.Header, "Expect")
	f.call.body = nil
	return nil
}

// usageWatcher is the backend's response to a metered call. It settles as soon as the usage is known, which is
// before the client can see it, so that the client's next call finds the bucket corrected.
type usageWatcher struct {
	*llm.Response
	decision *decision
	// settled is the usage that was last settled as reported, or nil.
	settled *llm.Usage
}

// watchUsage reads the usage from the response that is about to be relayed, if it may have any.
func (f *forwarder) watchUsage(header http.Header) {
	if f.call != nil && f.call.Metered && f.backend.Response.Status/100 == 2 {
		f.usage = &usageWatcher{Response: llm.NewResponse(&f.call.Call, header, f.backend.Response.ContentLength, &f.backend), decision: f.decision}
	}
}

func (w *usageWatcher) Read(p []byte) (int, error) {
	n, err := w.Response.Read(p)
	if usage, reported := w.Usage(); reported && (w.settled == nil || usage != *w.settled) {
		w.settled = new(usage)
		w.decision.settleUsage(usage, true)
	}
	return n, err
}

// copyMeteredBody is copyBody for a response that a usageWatcher reads.
func (f *forwarder) copyMeteredBody() traffic.Ending {
	// An estimate too must be settled before the client sees the response end.
	defer f.settleCall()
	if !f.call.Streams {
		return f.copyWithLargeBuffer(f.usage, f.usage.Length)
	}
	buffer := streamBuffers.Get().(*[streamBufferSize]byte)
	defer streamBuffers.Put(buffer)
	return f.copyFrom(f.usage, f.usage.Length, buffer[:])
}

// refundFailedCall gives the reservations back if the backend has answered with an error, or with nothing.
// A client that left, or whose credential was revoked, may have set the backend to work, and pays.
func (f *forwarder) refundFailedCall(failure *upstream.Failure) {
	if f.call == nil {
		return
	}
	failed := failure == nil && f.backend.Response.Status/100 != 2
	if failure != nil {
		abandoned := failure.Reason == upstream.ClientGone || f.interruption.Load() != nil
		failed = !abandoned || f.backend.Trace.Attempts == 0
	}
	if failed {
		f.settleUsage(llm.Usage{}, true)
	}
}

// settleCall settles an admitted call whose usage has not been reported. It may be called more than once.
func (f *forwarder) settleCall() {
	if f.usage == nil {
		if f.call != nil && f.call.Metered && f.Usage == nil && f.backend.Trace.Attempts > 0 {
			f.settleUsage(llm.Usage{}, false)
		}
		return
	}
	usage, reported := f.usage.Usage()
	if !reported {
		f.settleUsage(usage, false)
	}
	f.usage.Close()
	f.usage = nil
}

// settleUsage replaces the call's reservations by what usage costs. If the backend has not reported it, usage
// is what is known so far, and each quota gets the greater of its cost and the reservation.
func (d *decision) settleUsage(usage llm.Usage, reported bool) {
	call := d.call
	if !call.Metered {
		return
	}
	if !reported {
		usage.Input = max(usage.Input, call.estimate.Input)
	}
	for i := 0; d.charged && i < len(d.Charges); i++ {
		if c := &d.Charges[i]; countsUsage(c.Quota) {
			cost := call.amountOf(c.Quota, usage)
			if !reported {
				cost = max(cost, c.Cost)
			}
			d.settleEstimates(cost, func(each *quota.Charge) bool { return each == c })
		}
	}
	if !reported {
		usage.Output = max(usage.Output, call.estimate.Output)
	}
	d.Usage = &traffic.Usage{
		InputTokens: usage.Input, CachedInputTokens: usage.CachedInput, OutputTokens: usage.Output, Spend: call.price.costOf(usage), Estimated: !reported,
	}
}
