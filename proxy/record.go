package proxy

import (
	"cmp"
	"net/http"
)

// record tells the observers how the request went.
func (x *exchange) record() {
	if x.tables != nil {
		x.SecretArguments = x.tables.providers.Arguments
		x.SecretHeaders = x.tables.secretHeaders
	}
	if x.Status >= http.StatusBadRequest && x.tables != nil && x.dumpsErrors() {
		x.dumpRequest()
	}
	observers := x.proxy.config.Observers
	if len(observers) == 0 {
		return
	}
	if x.tables != nil {
		x.View = x.tables.view
	}
	trace := &x.backend.Trace
	x.Listener = x.listener.Name
	x.ResponseHeader = x.w.Header()
	// Only a panic leaves no status.
	x.Status = cmp.Or(x.Status, http.StatusInternalServerError)
	x.BytesIn = x.body.size.Load()
	x.Server = trace.Server
	x.Attempts = trace.Attempts
	x.Queue = x.Queue + trace.Queue
	x.Connect = trace.Connect
	x.Response = trace.Wait
	x.Total = x.elapsed()
	for _, observer := range observers {
		observer.Observe(&x.Record)
	}
}
