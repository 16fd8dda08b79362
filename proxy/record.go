package proxy

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// record tells the observers how the request went.
func (d *decision) record() {
	if d.tables != nil {
		d.View = d.tables.view
		d.SecretArguments = d.tables.providers.Arguments
		d.SecretHeaders = d.tables.secretHeaders
		if d.Status >= http.StatusBadRequest && d.dumpsErrors() {
			d.dumpRequest()
		}
	}
	d.Listener = d.listener.Name
	d.Cost = d.finalCost()
	d.recordCutOff()
	if d.AuthFailed && d.tables != nil {
		d.AuthError = cmp.Or(d.tables.users.WhyRefused(d.Credential), d.AuthError)
	}
	if d.AuthFailed {
		d.AuthError = cmp.Or(d.AuthError, traffic.InvalidCredential)
	}
	// Only a panic leaves no status.
	d.Status = cmp.Or(d.Status, http.StatusInternalServerError)
	d.Total = d.elapsed()
	for _, observer := range d.proxy.config.Observers {
		observer.Observe(&d.Record)
	}
}

// recordShadow adds a shadow quota that would have refused the request. The limiter may be asked more than once
// about a quota that counts auth_failures.
func (d *decision) recordShadow(q *quota.Definition) {
	if !slices.Contains(d.ShadowRefusedBy, q) {
		d.shadowQuotaBuf = append(d.shadowQuotaBuf[:len(d.ShadowRefusedBy)], q)
		d.ShadowRefusedBy = d.shadowQuotaBuf
	}
	// A rate limit and a concurrency quota may share a name.
	if !slices.Contains(d.ShadowRefused, q.Name) {
		d.shadowBuf = append(d.shadowBuf[:len(d.ShadowRefused)], q.Name)
		d.ShadowRefused = d.shadowBuf
	}
}

// recordTrace adds to the record which server was tried, and how long that took. Call it at most once.
func (d *decision) recordTrace(trace *upstream.Trace) {
	d.Server = trace.Server
	d.Attempts = trace.Attempts
	d.Queue += trace.Queue
	d.Connect = trace.Connect
	d.Response = trace.Wait
}
