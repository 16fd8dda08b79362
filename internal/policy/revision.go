package policy

import (
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/feature"
)

// HistoryLevel is the feature level from which a cluster makes revisions.
const HistoryLevel feature.Level = 2

// RevisionOf returns the number of the last revision of s. It is zero until the first
// change at HistoryLevel. Unlike Version, it ignores keys, admin tokens and certificates.
func RevisionOf(s *State) uint64 { return s.revision }

// MakesRevisions reports whether a change of an object of this kind is part of a revision.
func MakesRevisions(kind Kind) bool { return !kind.Info().issued }

func (s *State) checkRevision(want *uint64) *Error {
	if want == nil || *want == s.revision {
		return nil
	}
	return &Error{Code: Stale, Message: fmt.Sprintf("the policy is at revision %d, not at revision %d", s.revision, *want)}
}

func (t *transaction) makeRevision() {
	if LevelOf(t.state) < HistoryLevel || !slices.ContainsFunc(t.result.Changed, func(ref Ref) bool { return MakesRevisions(ref.Kind) }) {
		return
	}
	t.state.revision++
	t.result.Revision = t.state.revision
}
