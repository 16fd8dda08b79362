package policy

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

// churn has config files add 100 users and remove them again, rounds times.
func churn(t *testing.T, state *State, rounds int) *State {
	for round := range rounds {
		var adds, removals []Change
		for i := range 100 {
			user := &User{Name: fmt.Sprintf("u%d-%d", round, i)}
			adds = append(adds, Put(user))
			removals = append(removals, Delete(RefOf(user)))
		}
		for _, changes := range [][]Change{adds, removals} {
			var result Result
			state, result = state.Apply(Command{Changes: changes, Files: &FileSync{Occasion: Reload}})
			if result.Err != nil {
				t.Fatal(result.Err)
			}
		}
	}
	return state
}

func TestMarksOfRemovedBlocksAreBounded(t *testing.T) {
	testutil.Equal(t, "the marks", churn(t, AtLevel(NewState(), feature.Current), 30).files.Len(), maxRemovalMarks)
	// A node of the first release keeps them all, so in a mixed cluster this one must too.
	testutil.Equal(t, "the marks at the first level", churn(t, NewState(), 12).files.Len(), 1200)
}

func TestAStartWithOldFilesRevivesNoBlockWhoseMarkIsForgotten(t *testing.T) {
	var stored bytes.Buffer
	testutil.Must(t, churn(t, AtLevel(NewState(), feature.Current), 12).Encode(&stored))
	state, err := DecodeState(&stored)
	testutil.Must(t, err)
	start := func(since uint64) Result {
		_, result := state.Apply(Command{Changes: []Change{Put(&User{Name: "u0-0", Roles: []string{"gold"}})}, Files: &FileSync{Occasion: Start, Since: since}})
		return result
	}
	if result := start(101); len(result.Skipped) != 1 || len(result.Changed) != 0 {
		t.Errorf("files from before the removal: got %+v, want the block skipped", result)
	}
	if result := start(state.Version()); len(result.Changed) != 1 {
		t.Errorf("files from after it: got %+v, want the block written", result)
	}
}
