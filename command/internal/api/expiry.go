package api

import (
	"fmt"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// objectBody reads the body of a write or a patch. A quota's ttl becomes its expires_at.
func (k collection) objectBody(c *call) (schema.Value, error) {
	body, err := c.body(maxBodySize)
	if err != nil || !policy.IsQuota(k[0].Kind) {
		return body, err
	}
	body, err = policy.ResolveTTL(body, wallclock.Now())
	return body, invalid(err)
}

type addRequest struct {
	Entries []string         `json:"entries" authd:"required"`
	TTL     *schema.Duration `json:"ttl"`
}

func (in addRequest) edit() (edit policy.EntryEdit, err error) {
	edit.Add = in.Entries
	if in.TTL != nil {
		edit.ExpiresAt, err = policy.DeadlineAfter(*in.TTL, wallclock.Now())
	}
	return edit, err
}

// lastingEntryWarnings says that an edit with a deadline gives none to the entries that have none.
func lastingEntryWarnings(stored policy.Object, edit policy.EntryEdit) []string {
	list, isList := stored.(*policy.List)
	if !isList || edit.ExpiresAt.IsZero() {
		return nil
	}
	if count := list.CountLasting(edit.Add); count > 0 {
		return []string{fmt.Sprintf("entries that the list already has with no expiry, and that keep none: %d; to make one expire, remove it first", count)}
	}
	return nil
}

// skipExpired leaves out of an apply what has expired, with a warning.
func (c *call) skipExpired(changes []policy.Change) []policy.Change {
	changes, warnings := policy.SkipExpired(changes, wallclock.Now())
	c.warnings = append(c.warnings, warnings[:min(len(warnings), maxWarnedObjects)]...)
	if more := len(warnings) - maxWarnedObjects; more > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("further objects that have expired: %d", more))
	}
	return changes
}

// warnOfExpired names the objects that a rollback brings back with a deadline that has passed.
func (c *call) warnOfExpired(after *policy.State, changed []policy.Ref) {
	now := wallclock.Now()
	warned := 0
	for _, ref := range changed {
		if record := after.Record(ref); record != nil && warned < maxWarnedObjects && policy.HasDeadlinePassed(record.Object, now) {
			warned++
			c.warnAbout(ref, []string{"what the rollback brings back has expired, so it goes again at once; write it with a new deadline instead"})
		}
	}
}
