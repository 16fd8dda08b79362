package policy

import (
	"encoding/binary"
	"fmt"
	"iter"

	iradix "github.com/hashicorp/go-immutable-radix/v2"
)

// These bounds decide what a State holds, so they can change only with a feature level.
const (
	defaultHistoryRevisions = 1000
	// MaxHistorySize bounds the revisions that are kept, in bytes of memory.
	MaxHistorySize = 64 << 20
)

// history is the revisions that a State keeps.
//
// Revisions are dropped oldest first, so no change is missing between a kept revision
// and the present. A rollback relies on that: it finds what a revision left by undoing
// the later ones. A revision that alone exceeds MaxHistorySize is kept without its
// objects, and all older ones are dropped.
type history struct {
	// revisions is keyed by revisionKey.
	revisions *iradix.Tree[*Revision]
	// size is the sum of the revisions' sizes.
	size int
}

func newHistory() history { return history{revisions: iradix.New[*Revision]()} }

func revisionKey(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

// keep adds the newest revision to s, which must not be shared yet, and drops those that no longer fit.
func (s *State) keep(revision *Revision) {
	maxRevisions := s.historyRevisions()
	size := revision.size()
	if maxRevisions == 0 || size > MaxHistorySize {
		s.history = newHistory()
		revision = revision.withoutObjects()
		size = revision.size()
	}
	if maxRevisions == 0 {
		return
	}
	revisions := s.history.revisions.Txn()
	revisions.Insert(revisionKey(revision.Number), revision)
	s.history.size += size
	for count := s.history.revisions.Len() + 1; int64(count) > int64(maxRevisions) || s.history.size > MaxHistorySize; count-- {
		key, oldest, _ := revisions.Root().Minimum()
		revisions.Delete(key)
		s.history.size -= oldest.size()
	}
	s.history.revisions = revisions.Commit()
}

func (s *State) historyRevisions() uint32 {
	if config := Get[*ProxyConfig](s, ""); config != nil && config.HistoryRevisions != nil {
		return *config.HistoryRevisions
	}
	return defaultHistoryRevisions
}

// loadHistory fills the history of a state that is being decoded.
func (s *State) loadHistory(stored []*Revision) error {
	revisions := s.history.revisions.Txn()
	var last uint64
	for _, revision := range stored {
		if revision == nil || revision.Number <= last || revision.Number > s.revision {
			return fmt.Errorf("the history is damaged after revision %d", last)
		}
		for _, object := range revision.Objects {
			if object.Kind.Info().New == nil {
				return fmt.Errorf("revision %d has the unknown kind of object %q: %s", revision.Number, object.Kind, upgradeAdvice)
			}
		}
		last = revision.Number
		revisions.Insert(revisionKey(last), revision)
		s.history.size += revision.size()
	}
	s.history.revisions = revisions.Commit()
	return nil
}

// HistorySize returns what the kept revisions count against MaxHistorySize.
func HistorySize(s *State) int { return s.history.size }

// ContinueRevisions returns a backup's state at a revision number that the replaced state never had.
// No number is then used twice, and a command that requires a revision from before the restore fails.
func ContinueRevisions(backup, replaced *State) *State {
	if replaced.revision == 0 || replaced.revision < backup.revision {
		return backup
	}
	continued := *backup
	continued.revision = replaced.revision + 1
	return &continued
}

// RevisionsAfter yields the kept revisions above number, oldest first.
func RevisionsAfter(s *State, number uint64) iter.Seq[*Revision] {
	return func(yield func(*Revision) bool) {
		revisions := s.history.revisions.Root().Iterator()
		revisions.SeekLowerBound(revisionKey(number))
		for _, revision, found := revisions.Next(); found; _, revision, found = revisions.Next() {
			if revision.Number > number && !yield(revision) {
				return
			}
		}
	}
}

// NewestRevisions yields the kept revisions, newest first.
func NewestRevisions(s *State) iter.Seq[*Revision] {
	return func(yield func(*Revision) bool) {
		s.history.revisions.Root().WalkBackwards(func(_ []byte, revision *Revision) bool { return !yield(revision) })
	}
}

// FindRevision returns a revision with its objects, or an error that says why s lacks it.
func FindRevision(s *State, number uint64) (*Revision, error) {
	revision, kept := s.history.revisions.Get(revisionKey(number))
	_, oldest, keepsAny := s.history.revisions.Root().Minimum()
	switch {
	case kept && revision.Objects != nil:
		return revision, nil
	case kept:
		return nil, fmt.Errorf("the %d objects of revision %d are not kept, because they exceed the history's %d MiB", revision.Count, number, MaxHistorySize>>20)
	case LevelOf(s) < HistoryLevel:
		return nil, fmt.Errorf("revision %d does not exist: history begins at feature level %d, and the cluster is at level %d", number, HistoryLevel, LevelOf(s))
	case number == 0 || number > s.revision:
		return nil, fmt.Errorf("revision %d does not exist; the policy is at revision %d", number, s.revision)
	case s.historyRevisions() == 0:
		return nil, fmt.Errorf("revision %d is no longer kept, because history_revisions is 0", number)
	case keepsAny && number < oldest.Number:
		return nil, fmt.Errorf("revision %d is no longer kept; the oldest that is kept is %d", number, oldest.Number)
	default:
		return nil, fmt.Errorf("revision %d is no longer kept, because a backup was restored", number)
	}
}
