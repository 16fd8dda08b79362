package api

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const auditKeysTopic = "audit-keys"

func auditRoutes() []route {
	return []route{
		{
			method: http.MethodGet, path: sys + "audit", summary: "List this node's audit devices", policy: policy.ReadOnly, scope: scopeNode, handle: listAuditDevices, local: true,
			id: "listAuditDevices", response: dataOf[map[string]AuditDevice](),
		},
		{
			method: http.MethodPut, path: sys + "audit-hash/{name}", summary: "Hash a value as the audit log does", policy: policy.Root, scope: scopeNode,
			handle: auditHash, local: true, body: bodyOf[auditHashRequest](),
			id: "hashForAudit", response: dataOf[auditHashAnswer](), dryRun: dryRunHarmless,
		},
		{
			method: http.MethodGet, path: sys + "audit-keys", summary: "Read the keys that verify the audit log", policy: policy.Root, scope: scopeCluster, handle: auditKeys, local: true,
			id: "readAuditKeys", response: dataOf[AuditKeys](),
		},
		{
			method: http.MethodPut, path: sys + "audit-resend/{name}", summary: "Send the entries that this node has set aside again", policy: policy.Root,
			scope: scopeNode, handle: auditResend, local: true,
			id: "resendAuditEntries", response: dataOf[AuditResent](), dryRun: dryRunRefused,
		},
	}
}

// AuditDevice is one entry of sys/audit, keyed by its Path.
type AuditDevice struct {
	Type        string            `json:"type"`
	Path        string            `json:"path"`
	Description string            `json:"description"`
	Local       bool              `json:"local"`
	Options     map[string]string `json:"options"`

	Backlog   int64  `json:"backlog_bytes"`
	Full      bool   `json:"full"`
	Delivered uint64 `json:"delivered"`
	Dropped   uint64 `json:"dropped"`
	Rejected  uint64 `json:"rejected"`
	SetAside  uint64 `json:"set_aside"`
	Error     string `json:"error"`
}

func listAuditDevices(c *call) (*reply, error) {
	devices := map[string]AuditDevice{}
	for _, s := range c.server.config.Audit.Stats() {
		d := AuditDevice{
			Type: string(s.Settings.Type), Path: s.Settings.Name + "/", Local: true, Options: map[string]string{},
			Backlog: s.Backlog, Full: s.Full, Delivered: s.Delivered, Dropped: s.Dropped, Rejected: s.Rejected, SetAside: s.SetAside,
		}
		for _, field := range schema.Encode(s.Settings, schema.ForFile).Without("type").Without("name").Fields {
			if field.Value.Kind != schema.Record {
				d.Options[field.Name] = field.Value.Text
			}
		}
		if path := d.Options["path"]; path != "" {
			d.Options["file_path"] = path // Vault's name for it
		}
		if address, query, found := strings.Cut(d.Options["url"], "?"); found {
			d.Options["url"] = address + "?" + redact.Query(query, policy.NamesSecret, redact.Mask)
		}
		if s.Err != nil {
			d.Error = s.Err.Error()
		}
		devices[d.Path] = d
	}
	return data(c, devices)
}

type auditHashRequest struct {
	Input string `json:"input" authd:"required"`
}

type auditHashAnswer struct {
	Hash string `json:"hash"`
}

func auditHash(c *call) (*reply, error) {
	in, err := input[auditHashRequest](c)
	if err != nil {
		return nil, err
	}
	// The hash is keyed by the cluster's salt, which a starting node does not have yet.
	if err := c.awaitReady(); err != nil {
		return nil, err
	}
	log := c.server.config.Audit
	if !slices.ContainsFunc(log.Stats(), func(s audit.DeviceStats) bool { return s.Settings.Name == c.params["name"] }) {
		return nil, invalidf("unknown audit device %.80q", c.params["name"])
	}
	return data(c, auditHashAnswer{log.Hash(in.Input)})
}

// AuditResent is the answer of sys/audit-resend.
type AuditResent struct {
	Delivered int `json:"delivered"`
	Remaining int `json:"remaining"`
	// Error is why entries remain.
	Error string `json:"error"`
}

func auditResend(c *call) (*reply, error) {
	resent, err := c.server.config.Audit.Resend(c.ctx, c.params["name"])
	if err != nil {
		return nil, invalidf("%v %.80q", err, c.params["name"])
	}
	answer := AuditResent{Delivered: resent.Delivered, Remaining: resent.Remaining}
	if resent.Cause != nil {
		answer.Error = resent.Cause.Error()
	}
	return data(c, answer)
}

// AuditKeys is the answer of sys/audit-keys.
type AuditKeys struct {
	Keys []string `json:"keys"`
}

func (s *Server) answerAuditKeys(context.Context, []byte) ([]byte, error) {
	return json.Marshal(s.config.Audit.ChainKeys())
}

func auditKeys(c *call) (*reply, error) {
	all := c.server.config.Audit.ChainKeys()
	for _, answer := range c.server.config.Cluster.Gather(c.ctx, auditKeysTopic, nil) {
		var keys []string
		if answer.Err == nil && json.Unmarshal(answer.Body, &keys) == nil {
			all = append(all, keys...)
		}
	}
	slices.Sort(all)
	return data(c, AuditKeys{slices.Compact(all)})
}

// beginAudit writes the call's request entry. It runs after authorisation, whether or not that succeeded.
func (c *call) beginAudit(allowed bool) error {
	c.audited = &audit.AdminCall{
		ID: c.id, Request: c.request, Method: c.method, Path: c.auditedPath(), Namespace: c.namespace,
		Token: credential(c.request), Policy: string(c.caller.policy), DisplayName: string(c.caller.policy),
		Writes: allowed && !c.isRead(), Scrape: allowed && c.route.scrape,
	}
	if token := c.caller.token; token != nil {
		c.audited.Accessor = token.Accessor
		c.audited.DisplayName = token.DisplayName
	}
	return auditFailure(c.server.config.Audit.Begin(c.audited))
}

// endAudit writes the call's response entry. If that fails it returns an error, which must replace the answer.
func (c *call) endAudit(answer *reply, failure error) error {
	if c.audited == nil {
		return nil
	}
	c.awaitChangeEntries()
	c.audited.Input = c.input
	c.audited.Status = http.StatusNoContent
	if answer != nil {
		c.audited.Status = max(answer.status, http.StatusOK)
	}
	if failure != nil {
		c.audited.Error = failure.Error()
	} else if answer != nil && c.audited.Writes {
		// Record the output, so that a newly issued key or token can be matched with the calls that later use it.
		c.audited.Output, _ = schema.ParseJSON(answer.body) // what is not JSON is left out
	}
	return auditFailure(c.server.config.Audit.End(c.audited))
}

func auditFailure(err error) error {
	if err == nil {
		return nil
	}
	return failf(http.StatusServiceUnavailable, "%v", err)
}
