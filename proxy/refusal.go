package proxy

import (
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// refusal is a response of authd's own, in place of a backend's. The package-level ones are
// shared by all requests, so nothing may change them.
type refusal struct {
	status int
	ending traffic.Ending
	// message is for the client, so it names no backend.
	message    string
	retryAfter time.Duration
	challenge  []string
	// quota names the quota that refused, if one did.
	quota string
	// cutOffBy is the charge, among the request's, whose bucket ran out during the transfer.
	cutOffBy *quota.Charge
	// chargesAddress marks a denial, such as a 401, a 403 or a missing route. admit still charges
	// it to the quotas that are keyed by the client's address, and rules may replace it.
	chargesAddress bool
	// free marks a rule's answer that no quota is charged for.
	free bool
	// external is an external service's denial, which is sent in place of message.
	external *provider.ExternalResult
	// header and page are a rule's, and may be nil.
	header http.Header
	page   *page
}

var (
	notReady      = unavailable(traffic.NotReady, "this node is not ready to serve")
	auditFull     = unavailable(traffic.AuditFull, "this node cannot write its audit log")
	overloaded    = unavailable(traffic.Overloaded, "this node has too many requests in flight")
	hashersBusy   = unavailable(traffic.Overloaded, auth.ErrBusy.Error())
	noConnect     = &refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: "CONNECT is not supported"}
	addressDenied = &refusal{status: http.StatusForbidden, ending: traffic.AddressDenied, message: "this address is not allowed", chargesAddress: true}
	forbidden     = &refusal{status: http.StatusForbidden, ending: traffic.Forbidden, message: "permission denied", chargesAddress: true}
	clientGone    = &refusal{status: upstream.StatusClientGone, ending: traffic.ClientGone}
)

func unavailable(ending traffic.Ending, message string) *refusal {
	return &refusal{status: http.StatusServiceUnavailable, ending: ending, message: message, retryAfter: time.Second}
}

// newRefusal returns a pointer to r without an allocation. The next call overwrites it.
func (d *decision) newRefusal(r refusal) *refusal {
	d.refusalBuf = r
	return &d.refusalBuf
}

// backendRefusal returns the refusal for a backend's failure, and logs it unless the client was at fault.
func (d *decision) backendRefusal(failure *upstream.Failure, server string) *refusal {
	if failure.Status() >= http.StatusInternalServerError {
		d.logFailure("a backend failed", "server", server, "reason", failure.Reason, "error", failure.Cause)
	}
	return d.newRefusal(refusal{status: failure.Status(), ending: traffic.Ending(failure.Reason), message: failure.Error(), retryAfter: failure.RetryAfter()})
}
