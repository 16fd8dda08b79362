package fsm

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// largeWrite pads a write to three chunks.
func largeWrite(t *testing.T, name string, term uint64) (write Entry, chunks []Entry) {
	write = putUser(t, name, term, 0)
	write.Body = append(bytes.Repeat([]byte(" "), 2*chunkSize), write.Body...)
	return write, slices.Collect(RestoreChunks(term, write.Body))
}

func TestALargeWriteTakesEffectWholeOrNotAtAll(t *testing.T) {
	m := newMachine(t)
	write, chunks := largeWrite(t, "alice", 1)
	appendIn(m, 1, chunks[0])
	appendIn(m, 1, putUser(t, "bob", 1, 0))
	appendIn(m, 1, chunks[1])
	wantUsers(t, m, "bob")
	testutil.Must(t, appendIn(m, 1, PolicyCommitEntry(write, 2)).Err)
	wantUsers(t, m, "alice", "bob")
	testutil.Equal(t, "whether a snapshot may be taken", m.NeedsSnapshot(1, 1), true)

	write, chunks = largeWrite(t, "carol", 1)
	appendIn(m, 1, chunks[0])
	if outcome := appendIn(m, 1, PolicyCommitEntry(write, 2)); !errors.Is(outcome.Err, errWriteChunksMissing) {
		t.Errorf("a write that lacks a chunk gave %v", outcome.Err)
	}
	appendIn(m, 1, chunks[0])
	if outcome := appendIn(m, 2, PolicyCommitEntry(write, 1)); !errors.Is(outcome.Err, ErrFenced) {
		t.Errorf("a deposed leader's write gave %v", outcome.Err)
	}
	wantUsers(t, m, "alice", "bob")
}
