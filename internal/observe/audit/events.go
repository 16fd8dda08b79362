package audit

import (
	"bytes"
	"slices"

	"github.com/authd-proxy/authd/internal/settings"
)

// wants reports whether the device's events list an encoded entry. The log's own entries have no event, and
// every device gets them.
func (d *device) wants(body []byte) bool {
	events := d.settings.Load().Events
	if len(events) == 0 {
		return true
	}
	// The event comes before any text from a client, and a quote in such text is escaped.
	_, rest, found := bytes.Cut(body, []byte(`,"event":"`))
	event, _, _ := bytes.Cut(rest, []byte(`"`))
	return !found || slices.Contains(events, settings.AuditEvent(event))
}
