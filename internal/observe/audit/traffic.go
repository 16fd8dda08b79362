package audit

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

// Observe implements traffic.Observer. A request gets at most one entry, whose event is the first that applies
// of block_started, auth_failure, quota_refusal and proxied.
func (l *Log) Observe(r *traffic.Record) {
	set := l.active.Load()
	if len(set.all) == 0 || r.Ending == traffic.AuditFull {
		return
	}
	var event string
	to := allDevices
	charge := r.DecidedBy
	switch blocker := slices.IndexFunc(r.Charges, func(c quota.Charge) bool { return c.BlockStarted }); {
	case blocker >= 0:
		event = "block_started"
		charge = &r.Charges[blocker]
	case r.AuthFailed:
		event = "auth_failure"
	case r.Status == http.StatusTooManyRequests && charge != nil && r.View.QuotaConfig.AuditLogging:
		event = "quota_refusal"
	default:
		to = verboseDevices
		event = "proxied"
	}
	if len(set.of(to)) > 0 {
		l.distribute(to, l.trafficEntry(r, event, charge).encode())
	}
}

func (l *Log) trafficEntry(r *traffic.Record, event string, charge *quota.Charge) *entry {
	token := l.keys.hash(r.Credential)
	e := &entry{
		Time: time.Now().UTC(), Type: "response", Event: event, Node: l.node, Error: truncate(r.Error), AuthError: string(r.AuthError),
		Request: &request{
			ID: r.RequestID, TraceID: r.TraceID, Operation: operationOf(r.Request.Method), ClientToken: token,
			Namespace: namespaceOf(r.Namespace), Path: truncate(strings.TrimPrefix(r.Path, "/")),
			Query:         truncate(redact.Query(r.Request.URL.RawQuery, r.IsSecretArgument, l.keys.hash)),
			RemoteAddress: r.Address, Method: truncate(r.Request.Method), Host: truncate(r.Request.Host), Listener: r.Listener, Model: r.Model,
		},
		Response: &response{Status: r.Status, Ending: string(r.Ending), BytesIn: r.BytesIn, BytesOut: r.BytesOut, Seconds: r.Total.Seconds()},
	}
	if e.Request.ID == "" {
		e.Request.ID = uuid.NewString()
	}
	if r.Route != nil {
		e.Request.Route = r.Route.Name
	}
	if r.Caller != nil {
		// An issuer may give any number of roles, and a line must stay within maxBatchBytes.
		const maxRoles = 256
		roles := r.Caller.Roles[:min(len(r.Caller.Roles), maxRoles)]
		e.Auth = &auth{ClientToken: token, DisplayName: truncate(r.Caller.Name), TokenName: r.Caller.TokenName, Provider: r.Caller.Provider, Roles: roles}
	}
	if charge != nil {
		e.Quota = &quotaInfo{Name: charge.Quota.Name, Key: charge.Key.String(), Shadow: charge.Quota.Shadow, RetryAfter: r.Decision.RetryAfter.Seconds()}
		if charge.BlockStarted {
			e.Quota.BlockSeconds = charge.Quota.BlockInterval.Seconds()
		}
	}
	if r.Error != "" && r.Server == "" {
		// As in Vault, a request that was refused has a request entry and no other.
		e.Type = "request"
	}
	return e
}
