package policy_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

func stateWithHistory() *policy.State { return policy.AtLevel(policy.NewState(), policy.HistoryLevel) }

func encoded(t testing.TB, state *policy.State) []byte {
	t.Helper()
	var stored bytes.Buffer
	testutil.Must(t, state.Encode(&stored))
	return stored.Bytes()
}

func throughSnapshot(t *testing.T, state *policy.State) *policy.State {
	t.Helper()
	decoded, err := policy.DecodeState(bytes.NewReader(encoded(t, state)))
	testutil.Must(t, err)
	return policy.AtLevel(decoded, policy.LevelOf(state))
}

func TestOnlyAChangeOfPolicyMakesARevision(t *testing.T) {
	if old := after(t, policy.NewState(), `user "alice" {}`); bytes.Contains(encoded(t, old), []byte("revision")) {
		t.Errorf("a snapshot at the first level has a revision: %s", encoded(t, old))
	}
	state := after(t, stateWithHistory(), `user "alice" {}`)
	state = after(t, state, `user "alice" {}`)
	key := &policy.Key{LeaseID: "k", User: "alice", Hash: policy.HashToken("k"), Lease: policy.Lease{ExpiresAt: schema.Time{Time: time.Unix(1e9, 0)}}}
	state, result := state.Apply(policy.Command{Changes: []policy.Change{policy.Put(key), policy.Put(&policy.ACMEItem{Name: "host"})}})
	if got := policy.RevisionOf(throughSnapshot(t, state)); got != 1 || result.Revision != 0 || len(result.Changed) != 2 {
		t.Errorf("the policy is at revision %d, want 1; the key's result is %+v", got, result)
	}
}

func TestACommandMayRequireARevision(t *testing.T) {
	state := after(t, stateWithHistory(), `user "alice" {}`)
	command := commandFor(t, `user "bob" {}`)
	command.IfRevision = new(uint64(0))
	wantRejection(t, state, command, "the policy is at revision 1, not at revision 0")
	if need, _ := policy.NeedOf(command); need.Level != policy.HistoryLevel {
		t.Errorf("the condition needs level %d", need.Level)
	}
	command.IfRevision = new(uint64(1))
	if _, result := state.Apply(command); result.Err != nil || result.Revision != 2 {
		t.Errorf("at the right revision: %+v", result)
	}
}
