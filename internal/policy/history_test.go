package policy_test

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func applied(t testing.TB, state *policy.State, command policy.Command) *policy.State {
	t.Helper()
	next, result := state.Apply(command)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	return next
}

func rollback(number uint64, force bool) policy.Command {
	return policy.Command{Rollback: &policy.Rollback{Revision: number, Force: force}}
}

func deletion(kind policy.Kind, name string) policy.Command {
	return policy.Command{Changes: []policy.Change{policy.Delete(policy.Ref{Kind: kind, Name: name})}}
}

func keptNumbers(state *policy.State) string {
	var numbers []uint64
	for revision := range policy.NewestRevisions(state) {
		numbers = append(numbers, revision.Number)
	}
	return fmt.Sprint(numbers)
}

func TestHistoryRevisionsBoundsWhatIsKept(t *testing.T) {
	state := stateWithHistory()
	for i := range 1002 {
		state = applied(t, state, policy.Command{Changes: []policy.Change{policy.Put(&policy.Namespace{Name: fmt.Sprint("n", i)})}})
	}
	testutil.Equal(t, "the revisions kept by default", len(slices.Collect(policy.RevisionsAfter(state, 0))), 1000)
	wantRejection(t, state, rollback(2, true), "revision 2 is no longer kept; the oldest that is kept is 3")
	wantRejection(t, state, rollback(1003, true), "revision 1003 does not exist; the policy is at revision 1002")
	wantRejection(t, state, rollback(0, true), "revision 0 does not exist")

	state = after(t, state, `proxy_config { history_revisions = 2 }`)
	testutil.Equal(t, "the revisions kept", keptNumbers(throughSnapshot(t, state)), "[1003 1002]")
	state, result := state.Apply(commandFor(t, `proxy_config { history_revisions = 0 }`))
	if keptNumbers(state) != "[]" || policy.HistorySize(state) != 0 || len(policy.RevisionMade(result).Objects) != 1 {
		t.Errorf("with history_revisions = 0, %s are kept, and the result has %+v", keptNumbers(state), policy.RevisionMade(result))
	}
	wantRejection(t, state, rollback(1004, true), "because history_revisions is 0")
}

func TestARollbackIsRefusedIfItWouldBreakSomething(t *testing.T) {
	state := after(t, stateWithHistory(), `backend "api" { urls = ["http://a"] }`)
	state = after(t, state, `route "api" { backend = "api" }`)
	wantRejection(t, state, rollback(1, true), `backend "api": still in use by route "api"`)

	state = applied(t, state, deletion(policy.KindRoute, "api"))
	state = applied(t, state, deletion(policy.KindBackend, "api"))
	wantRejection(t, state, rollback(3, true), `route "api": backend: backend "api" does not exist`)

	state = after(t, state, `user "alice" { tokens = ["shared"] }`)
	state = applied(t, state, deletion(policy.KindUser, "alice"))
	state = after(t, state, `user "bob" { tokens = ["shared"] }`)
	wantRejection(t, state, rollback(6, true), `already belongs to "bob"`)
}

func TestARollbackNeedsForceForAnObjectThatHasChangedSince(t *testing.T) {
	first := after(t, stateWithHistory(), `user "alice" { tokens = ["a"] }`)
	state := after(t, first, `user "alice" { tokens = ["b"] }`)
	state = after(t, state, `user "alice" { tokens = ["c"] }`)
	wantRejection(t, state, rollback(2, false), `user "alice": differs from what revision 2 left, because revision 3 changed it`)
	state, result := state.Apply(rollback(2, true))
	if got := policy.Get[*policy.User](state, "alice").Tokens[0]; got != policy.HashToken("a") || policy.RevisionMade(result).Undoes != 2 {
		t.Errorf("the token is %s after %+v", got, policy.RevisionMade(result))
	}
	if _, result := state.Apply(rollback(2, true)); result.Err != nil || result.Revision != 0 {
		t.Errorf("a rollback with nothing to undo: %+v", result)
	}
}

// A new route can make a path mean more than it did, so a rollback must not read the path anew.
func TestARollbackRestoresAQuotaExactly(t *testing.T) {
	ref := policy.Ref{Kind: policy.KindRateLimit, Name: "q"}
	first := after(t, stateWithHistory(), "quota \"rate-limit\" \"q\" {\nrate = 1\npath = \"api/v1\"\n}")
	state := applied(t, first, deletion(ref.Kind, ref.Name))
	state = after(t, state, "route \"r\" {\nmatch { path_prefix = \"/api/v1/\" }\nurl = \"http://a\"\n}")
	state = applied(t, throughSnapshot(t, state), rollback(2, false))
	testutil.Equal(t, "the path", policy.Get[*policy.RateLimit](state, "q").Path, "api/v1")
	testutil.Equal(t, "the id of the buckets", state.Record(ref).Born, first.Record(ref).Born)
}

func TestAnEditOfALongTableKeepsOnlyWhatItChanged(t *testing.T) {
	list := &policy.List{Name: "t"}
	pairs := &policy.Map{Name: "t", Entries: map[string]string{}}
	for i := range 1000 {
		list.Entries = append(list.Entries, fmt.Sprintf("e%03d", i))
		pairs.Entries[list.Entries[i]] = "old"
	}
	for table, edits := range map[policy.Object][]policy.EntryEdit{
		list:  {{Add: []string{"a", "e001"}}, {Remove: []string{"a", "e002"}}, {Add: []string{"z"}}},
		pairs: {{Set: map[string]string{"a": "new", "e001": "new"}}, {Remove: []string{"a", "e002"}}, {Set: map[string]string{"e001": "newer"}}},
	} {
		ref := policy.RefOf(table)
		digest := func(state *policy.State) string {
			sum, err := policy.Digest(state.Record(ref).Object)
			testutil.Must(t, err)
			return sum
		}
		states := []*policy.State{applied(t, stateWithHistory(), policy.Command{Changes: []policy.Change{policy.Put(table)}})}
		for i, edit := range edits {
			edit.Ref = ref
			states = append(states, applied(t, states[i], policy.Command{Edit: &edit}))
		}
		state := throughSnapshot(t, states[3])
		if grown := policy.HistorySize(state) - policy.HistorySize(states[0]); grown > 5000 {
			t.Errorf("%s: three edits take %d bytes", ref, grown)
		}
		wantRejection(t, state, rollback(2, false), "differs from what revision 2 left")
		testutil.Equal(t, "the table after a forced rollback", digest(applied(t, state, rollback(2, true))), digest(states[0]))
		for number := uint64(4); number > 1; number-- {
			state = applied(t, state, rollback(number, false))
			testutil.Equal(t, "the table after a rollback", digest(state), digest(states[number-2]))
		}
	}
}

func TestTheFingerprintCoversTheHistory(t *testing.T) {
	with := func(message string) *policy.State {
		command := commandFor(t, somePolicy)
		command.Origin.Message = message
		return applied(t, stateWithHistory(), command)
	}
	state := with("<one> \u2028")
	if policy.FingerprintOf(state) != policy.FingerprintOf(throughSnapshot(t, state)) {
		t.Error("a snapshot changes the fingerprint")
	}
	if policy.FingerprintOf(state) == policy.FingerprintOf(with("two")) {
		t.Error("two histories have one fingerprint")
	}
}

func TestARestoreUsesNoRevisionNumberTwice(t *testing.T) {
	backup := after(t, stateWithHistory(), `user "a" {}`)
	replaced := after(t, backup, `user "b" {}`)
	state := after(t, policy.ContinueRevisions(backup, replaced), `user "c" {}`)
	testutil.Equal(t, "the revisions kept", keptNumbers(state), "[4 1]")
	wantRejection(t, state, rollback(2, false), "because a backup was restored")
	testutil.Equal(t, "the revision in a new cluster", policy.RevisionOf(policy.ContinueRevisions(replaced, backup)), 2)
}

func TestWhatWasEverSecretStaysMaskedInTheHistory(t *testing.T) {
	state := after(t, stateWithHistory(), `list "keys" { entries = ["s3cret-entry"] }`)
	state = after(t, state, "route \"r\" {\nmatch { headers = { X-Partner = [\"s3cret-header\"] } }\nurl = \"http://a\"\n}")
	state = after(t, state, `auth "api_key" "partners" { sources = ["header:X-Partner"] }`)
	state = after(t, state, "rule \"r\" {\nwhen = \"headers['X-Partner'] in lists.keys\"\naction = \"deny\"\n}")
	for _, ref := range []policy.Ref{{Kind: policy.KindRule, Name: "r"}, {Kind: policy.KindAPIKeyAuth, Name: "partners"}, {Kind: policy.KindList, Name: "keys"}, {Kind: policy.KindRoute, Name: "r"}} {
		state = applied(t, state, deletion(ref.Kind, ref.Name))
		differ := config.Differ{Secrecy: policy.SecrecyOfHistory(state)}
		for revision := range policy.NewestRevisions(state) {
			difference, err := differ.Revised(revision.Objects[0])
			if err != nil || difference.Diff == "" || strings.Contains(fmt.Sprintf("%#v", difference), "s3cret") {
				t.Errorf("once %s is deleted, revision %d shows %#v, %v", ref, revision.Number, difference, err)
			}
		}
	}
}

// BenchmarkHistoryMemory rewrites 100,000 users each round, and fails if the history outgrows its bound.
func BenchmarkHistoryMemory(b *testing.B) {
	live := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	rewrite := func(state *policy.State, round int) *policy.State {
		var command policy.Command
		for i := range 100_000 {
			command.Changes = append(command.Changes, policy.Put(&policy.User{Name: fmt.Sprint("user-", i), Tokens: []policy.Token{policy.HashToken(fmt.Sprint(round, " ", i))}}))
		}
		return applied(b, state, command)
	}
	empty := live()
	withoutHistory := rewrite(rewrite(policy.NewState(), 0), 1)
	policyAlone := live() - empty
	state := policy.AtLevel(withoutHistory, policy.HistoryLevel)
	var most int64
	for round := 2; b.Loop(); round++ {
		state = rewrite(state, round)
		most = max(most, live()-empty-policyAlone)
	}
	b.ReportMetric(float64(most)/(1<<20), "history-MiB")
	if _, err := policy.FindRevision(state, policy.RevisionOf(state)); err != nil || most > policy.MaxHistorySize {
		b.Errorf("the history takes %d bytes; its last revision: %v", most, err)
	}
}
