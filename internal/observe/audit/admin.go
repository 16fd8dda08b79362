package audit

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/observe/redact"
	"github.com/authd-proxy/authd/internal/schema"
)

// AdminCall is one call to the admin API. It may hold secrets, which the log hashes.
type AdminCall struct {
	ID      string
	Request *http.Request
	// Method is the API's method, which is LIST for a GET that lists. Path excludes the namespace.
	Method, Path, Namespace string
	Token                   string
	// Policy is empty if the token is unknown. Accessor is empty then too, and for the root token.
	Policy, Accessor, DisplayName string
	// Writes is set if the call changes something and the caller is allowed to. Only such a call waits for its
	// entries to reach the disk, and can be refused by a full spool.
	Writes bool
	// Scrape is set if the call reads the metrics and the caller is allowed to.
	Scrape bool

	// The caller sets the remaining fields before End.
	Status        int
	Input, Output schema.Value
	Error         string
}

// Begin records a call before it is carried out. If it returns an error, the call must be refused.
func (l *Log) Begin(call *AdminCall) error {
	if len(l.active.Load().all) == 0 {
		return nil
	}
	if name := l.Refusing(); name != "" && call.Writes {
		return fmt.Errorf(`audit device %q has no room in its spool, and its on_full is "refuse"`, name)
	}
	return l.record(l.adminEntry("request", call), call)
}

// End records a call's response before it is sent. If it returns an error, the client must not be told that
// its write succeeded.
func (l *Log) End(call *AdminCall) error {
	if len(l.active.Load().all) == 0 {
		return nil
	}
	e := l.adminEntry("response", call)
	e.Response = &response{Status: call.Status, Data: l.hashBody(call.Output)}
	e.Request.Data = l.hashBody(call.Input)
	e.Error = truncate(call.Error)
	if call.Status == http.StatusBadRequest {
		// The original message may quote the request body, and so a secret.
		e.Error = "invalid request"
	}
	return l.record(e, call)
}

func (l *Log) hashBody(body schema.Value) *schema.Value {
	const maxSize = 64 << 10
	if len(body.Fields) == 0 {
		return nil
	}
	hashed := l.keys.hashData(body, false, false)
	if encoded, _ := hashed.MarshalJSON(); len(encoded) > maxSize {
		hashed = schema.Value{}.With("omitted", schema.String("the body is larger than 64 KiB"))
	}
	return &hashed
}

func (l *Log) adminEntry(kind string, call *AdminCall) *entry {
	r := call.Request
	token := l.keys.hash(call.Token)
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // a Unix socket has none
	e := &entry{Time: time.Now().UTC(), Type: kind, Event: "admin", Node: l.node, Request: &request{
		ID: call.ID, Operation: operationOf(call.Method), ClientToken: token,
		Namespace: namespaceOf(truncate(call.Namespace)), Path: truncate(strings.TrimPrefix(call.Path, "v1/")),
		Query:         truncate(redact.Query(r.URL.RawQuery, isSecretAdminArgument, l.keys.hash)),
		RemoteAddress: peer.Addr().Unmap(), RemotePort: peer.Port(), Method: truncate(r.Method),
	}}
	if token != "" {
		e.Auth = &auth{ClientToken: token, Accessor: call.Accessor, DisplayName: call.DisplayName}
	}
	if token != "" && call.Policy != "" {
		e.Auth.Policies = []string{call.Policy}
	}
	return e
}

// isSecretAdminArgument treats every argument as secret but a few known ones, because those of explain hold
// whole URLs and headers.
func isSecretAdminArgument(name string) bool {
	switch name {
	case "list", "stale", "dry_run", "format", "limit", "user", "message", "method", "seconds", "period":
		return false
	}
	return true
}

const (
	// spoolWriteTimeout bounds an admin write's wait for its entry to reach the spools.
	spoolWriteTimeout = 5 * time.Second
	// fileDeliveryTimeout bounds the further wait for file devices to receive the entry. Unless a device is
	// failing or slow, the entry is in its file when the client gets the response.
	fileDeliveryTimeout = 250 * time.Millisecond
)

// record queues an entry on every device, and for a write waits until it is on disk. It returns an error only
// if a device with on_full = "refuse" could not store the entry.
func (l *Log) record(e *entry, call *AdminCall) (refusal error) {
	body := e.encode()
	devices := slices.DeleteFunc(slices.Clone(l.active.Load().all), func(d *device) bool {
		return (call.Scrape && d.settings.Load().SkipScrapes) || !d.wants(body)
	})
	flushes := make([]*flush, len(devices))
	for i, d := range devices {
		flushes[i] = d.add(body, call.Writes)
		if call.Writes {
			notify(d.flushNow)
		}
	}
	if !call.Writes {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), spoolWriteTimeout)
	defer cancel()
	for i, d := range devices {
		if err := d.waitFlushed(ctx, flushes[i]); err != nil && d.refusesWhenFull() {
			refusal = err
		}
	}
	ctx, cancel = context.WithTimeout(ctx, fileDeliveryTimeout)
	defer cancel()
	for _, d := range devices {
		if e.Type == "response" && d.settings.Load().Type == "file" {
			d.shipper.waitShipped(ctx)
		}
	}
	return refusal
}
