package policy

import (
	"errors"

	"github.com/authd-proxy/authd/internal/condition"
)

// RefOfQuota returns the object that an expression means by name.
func RefOfQuota(name condition.QuotaName) Ref {
	if name.IsConcurrency {
		return Ref{KindConcurrency, name.Name}
	}
	return Ref{KindRateLimit, name.Name}
}

func quotaReferences(uses condition.Uses, field ...string) (references []reference) {
	for _, name := range uses.Quotas {
		references = append(references, reference{field, RefOfQuota(name)})
	}
	return references
}

// checkReadsNoQuota is for expressions outside rules. In a quota's condition, a reading would let a scoped token
// watch the quotas of others. In an error page, every refusal of a flood would ask the leader.
func checkReadsNoQuota(uses condition.Uses) error {
	if len(uses.Quotas) > 0 {
		return errors.New("only a rule can read what is left of a quota")
	}
	return nil
}

// checkReadQuotasLast refuses a deadline on a quota that a rule reads. The quota would be in use when it was
// due, and the command that deletes it would fail, with all else that was due. references are those of ref.
func (s *State) checkReadQuotasLast(ref Ref, references []reference) *Error {
	if s.isExpiringQuota(ref) {
		for _, referrer := range s.referrers.WithPrefix(ref.key()) {
			if referrer.Kind != KindQuotaOverride {
				return rejected(ref, []string{"expires_at"}, "a quota cannot expire while a rule reads it, as in %s", referrer)
			}
		}
	}
	for _, r := range references {
		if ref.Kind != KindQuotaOverride && s.isExpiringQuota(r.target) {
			return rejected(ref, r.field, "a rule cannot read %s, because that expires", r.target)
		}
	}
	return nil
}

func (s *State) isExpiringQuota(ref Ref) bool {
	if ref.Kind != KindRateLimit && ref.Kind != KindConcurrency {
		return false
	}
	_, expires := dueObjectOf(ref, s.Record(ref))
	return expires
}
