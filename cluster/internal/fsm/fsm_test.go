package fsm

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
)

func newAccounts(t testing.TB) Accounts {
	accounts := limiter.New(limiter.Config{NodeID: "n1"})
	t.Cleanup(accounts.Close)
	return accounts
}

func newMachine(t testing.TB) *Machine {
	return New(newAccounts(t), func(*policy.View) {}, func(error) {})
}

func putUser(t testing.TB, name string, term, id uint64) Entry {
	body, err := policy.EncodeCommand(policy.Command{Changes: []policy.Change{policy.Put(&policy.User{Name: name})}})
	if err != nil {
		t.Fatal(err)
	}
	return Entry{Kind: Policy, Term: term, ID: id, Body: body}
}

func appendIn(m *Machine, term uint64, e Entry) Outcome {
	return m.Apply(&raft.Log{Index: m.Position().Index + 1, Term: term, Data: e.Encode()}).(Outcome)
}

func encode(t testing.TB, m *Machine) []byte {
	var snapshot bytes.Buffer
	captured, err := m.Capture()
	if err == nil {
		err = captured.Encode(&snapshot)
	}
	if err != nil {
		t.Fatal(err)
	}
	return snapshot.Bytes()
}

func wantUsers(t *testing.T, m *Machine, want ...string) {
	t.Helper()
	if got := m.View().State.Names(policy.KindUser); !slices.Equal(got, want) {
		t.Errorf("got users %v, want %v", got, want)
	}
}

func TestEntryOfADeposedLeaderChangesNothing(t *testing.T) {
	m := newMachine(t)
	for _, e := range []Entry{putUser(t, "late", 1, 0), {Kind: Checkpoint, Term: 1, Body: []byte("never read")}} {
		if outcome := appendIn(m, 2, e); !errors.Is(outcome.Err, ErrFenced) {
			t.Errorf("got %+v", outcome)
		}
	}
	wantUsers(t, m)
}

func TestWatchReportsTheOutcomeOfAnEntry(t *testing.T) {
	m := newMachine(t)
	kept := putUser(t, "kept", 1, 1)
	lost := putUser(t, "lost", 1, 2)
	skipped := putUser(t, "skipped", 2, 3)
	keptOutcome, _ := m.Watch(kept)
	lostOutcome, _ := m.Watch(lost)
	skippedOutcome, _ := m.Watch(skipped)

	appendIn(m, 1, kept)
	if outcome := <-keptOutcome; outcome.Err != nil || outcome.Index != 1 || len(lostOutcome) > 0 {
		t.Errorf("got %+v, and %d outcomes for an entry that may still come", outcome, len(lostOutcome))
	}
	appendIn(m, 2, Entry{Kind: Mark, Term: 2})
	if outcome := <-lostOutcome; !errors.Is(outcome.Err, ErrFenced) {
		t.Errorf("after a later term began: %+v", outcome)
	}
	if err := m.Restore(io.NopCloser(bytes.NewReader(encode(t, m)))); err != nil {
		t.Fatal(err)
	}
	if outcome := <-skippedOutcome; !errors.Is(outcome.Err, errSkipped) {
		t.Errorf("after a snapshot: %+v", outcome)
	}
}

func TestMachineSkipsNoEntry(t *testing.T) {
	m := newMachine(t)
	appendIn(m, 1, putUser(t, "before", 1, 0))
	appendIn(m, 1, Entry{Kind: 200, Term: 1})
	appendIn(m, 1, putUser(t, "after", 1, 0))
	wantUsers(t, m, "before")
	if _, err := m.Snapshot(); err == nil {
		t.Error("a halted machine gave a snapshot, which would drop the entries it has not applied")
	}
}

func FuzzEntry(f *testing.F) {
	f.Add(putUser(f, "alice", 1, 2).Encode())
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := decodeEntry(data); err == nil && !bytes.Equal(e.Encode(), data) {
			t.Errorf("%x came back as %x", data, e.Encode())
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	m := newMachine(f)
	appendIn(m, 1, putUser(f, "alice", 1, 0))
	good := encode(f, m)
	f.Add(good)
	f.Add(good[:len(good)/2])
	f.Fuzz(func(t *testing.T, data []byte) {
		loaded := newMachine(t)
		if loaded.Restore(io.NopCloser(bytes.NewReader(data))) != nil {
			wantUsers(t, loaded)
		} else if err := Verify(encode(t, loaded), newAccounts(t)); err != nil {
			t.Errorf("a snapshot loaded, but not once saved again: %v", err)
		}
	})
}
