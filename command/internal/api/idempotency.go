package api

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	idempotencyHeader     = "Idempotency-Key"
	idempotencyWindow     = time.Hour
	maxIdempotencyKeySize = 255
)

// issue returns the command that creates issued, which is a key or an admin token. If the call has an
// Idempotency-Key, the same command records it, so that of two racing calls only one can issue.
func (c *call) issue(state *policy.State, issued policy.Object, now time.Time) (policy.Command, error) {
	command := policy.Command{Changes: []policy.Change{policy.Put(issued).IfUnchanged(nil)}, Now: now}
	used, err := c.idempotencyKey()
	if used == nil {
		return command, err
	}
	earlier := state.Record(policy.RefOf(used))
	if first := policy.Get[*policy.IdempotencyKey](state, used.Name); first != nil && first.LiveAt(now) {
		const format = "this %s was used at %s to issue %s, so nothing was issued; if that answer was lost, revoke it and try again with a new %[1]s"
		message := fmt.Sprintf(format, idempotencyHeader, first.IssuedAt.UTC().Format(time.RFC3339), first.Issued)
		return policy.Command{}, &failure{status: http.StatusConflict, Messages: []string{message}, ID: first.Issued}
	}
	used.Issued = issued.ObjectName()
	used.Lease = newLease(now, idempotencyWindow)
	command.Changes = append(command.Changes, policy.Put(used).IfUnchanged(earlier))
	return command, nil
}

// idempotencyKey returns nil if the call has none. Each token has its own keys, so
// that no caller can use up another's, or learn what another was issued.
func (c *call) idempotencyKey() (*policy.IdempotencyKey, error) {
	values := c.request.Header.Values(idempotencyHeader)
	if len(values) == 0 {
		return nil, nil
	}
	// The header's specification puts the key in quotes, and most clients do not.
	text := strings.Trim(values[0], `"`)
	if len(values) > 1 || text == "" || len(text) > maxIdempotencyKeySize {
		return nil, invalidf("%s: give one value of 1 to %d bytes, such as a UUID", idempotencyHeader, maxIdempotencyKeySize)
	}
	var accessor string
	if c.caller.token != nil {
		accessor = c.caller.token.Accessor
	}
	class := c.caller.policy
	if c.isScoped() {
		// Each tenant has a bound of its own.
		tenant, _, _ := strings.Cut(c.caller.token.Namespace, "/")
		class += policy.AdminPolicy(":" + tenant)
	}
	return policy.NewIdempotencyKey(class, accessor, c.route.path, c.filter, text), nil
}
