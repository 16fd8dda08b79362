package policy

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// A plan without secrets is a dry run that cannot confirm a guess at a stored secret. Every secret that was sent is
// replaced by its mask before the policy is looked at, so a right guess and a wrong one make the same command. The masks
// are never filled in from the policy, so no check compares one stored secret with another either.

// DiscardSecrets masks every secret in changes, whose objects need not be sealed. The result is for Plan alone. It
// returns the Secrecy under which to show the plan: a discarded header may have been what made a map secret.
func DiscardSecrets(s *State, changes []Change) (*Secrecy, error) {
	secrecy := NewSecrecy(s)
	objects := s.FileObjects()
	for _, change := range changes {
		if user, ok := change.Object.(*User); ok && user.Password != nil {
			user.Password = nil
			user.PasswordHash = schema.Keep
		}
		if slices.Contains(sourceKinds, change.Ref.Kind) {
			secrecy.noteSources(change.Object)
		}
		objects = append(objects, change.Object)
	}
	secrecy.scanned = func() []Object { return objects }
	for i, change := range changes {
		masked, err := clone(secrecy.MaskEntries(secrecy.Mask(change.Object)))
		if err != nil {
			return nil, err
		}
		schema.Redact(masked)
		changes[i].Object = masked
	}
	return secrecy, nil
}

// Plan is Apply for a command that DiscardSecrets has masked. The state that it returns must never be served or stored.
func Plan(s *State, cmd Command) (*State, Result) {
	return s.apply(cmd, true)
}

// hidesSelector reports whether ref is a quota whose condition has a mask that is not filled in.
// Two quotas that differ only in their secrets would seem to select the same requests.
func (t *transaction) hidesSelector(ref Ref) bool {
	q, isQuota := t.state.Record(ref).Object.(quotaObject)
	return t.offline && isQuota && strings.Contains(q.scope().When, schema.Keep)
}
