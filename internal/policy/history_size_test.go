package policy

import (
	"slices"
	"strings"
	"testing"
)

func TestHistoryStaysWithinItsSize(t *testing.T) {
	mebibyte := make([]byte, 1<<20)
	state := AtLevel(NewState(), HistoryLevel)
	keep := func(objects int, want ...uint64) *Revision {
		t.Helper()
		state.revision++
		revision := &Revision{Number: state.revision, Count: objects, Objects: slices.Repeat([]RevisedObject{{After: mebibyte}}, objects)}
		state.keep(revision)
		var kept []uint64
		for r := range RevisionsAfter(state, 0) {
			kept = append(kept, r.Number)
		}
		if !slices.Equal(kept, want) || HistorySize(state) > MaxHistorySize {
			t.Fatalf("revisions %v are kept in %d bytes, want %v", kept, HistorySize(state), want)
		}
		return revision
	}
	keep(20, 1)
	keep(20, 1, 2)
	keep(20, 2, 3)
	keep(50, 4)
	if tooLarge := keep(64, 5); len(tooLarge.Objects) != 64 {
		t.Error("the revision lost the objects that the audit log needs")
	}
	keep(1, 5, 6)
	if _, err := FindRevision(state, 5); err == nil || !strings.Contains(err.Error(), "the 64 objects of revision 5 are not kept") {
		t.Errorf("got %v", err)
	}
}
