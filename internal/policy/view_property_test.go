package policy_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// randomWriter makes writes from so few names and paths that they often meet.
type randomWriter struct{ *rand.Rand }

func (w randomWriter) pick(from ...string) string { return from[w.IntN(len(from))] }

func (w randomWriter) path() string {
	return w.pick("", "a", "a/", "a/b", "a/b/", "a/b/c", "a/x/y", "x/y", "X/y/", "x*")
}

func (w randomWriter) block() string {
	scope := fmt.Sprintf("path = %q\nuser = %q\nrole = %q\nwhen = %q\ngroup_by = %q\nstack = %s\n", w.path(), w.pick("", "", "u1"), w.pick("", "", "gold"),
		w.pick("", "", "method == 'GET'", "method == 'PUT'"), w.pick("ip", "header:X-Org"), w.pick("true", "true", "false"))
	match := fmt.Sprintf("url = \"http://b.test\"\nmatch { path_prefix = %q }\n", w.pick("/x/y", "/b/c/", "/a/x/y", "/z"))
	rate := fmt.Sprintf("quota \"rate-limit\" %q {\n%srate = %d\ncount = %q\n}", w.pick("q1", "q2", "q3", "q4"), scope, 1+w.IntN(2), w.pick("requests", "requests", "errors"))
	return w.pick(
		rate, rate, rate,
		fmt.Sprintf("quota \"concurrency\" %q {\n%smax_concurrent = 1\n}", w.pick("q1", "q2"), scope),
		fmt.Sprintf(`quota_override %q "192.0.2.1" { rate = %d }`, w.pick("q1", "q2"), 1+w.IntN(9)),
		fmt.Sprintf("namespace %q {}", w.pick("a", "a/b")),
		fmt.Sprintf("user %q {\nmax_concurrent_requests = %d\n%s\n}", w.pick("u1", "u2"), w.IntN(3), w.pick("", "route \"own\" {\n"+match+"}")),
		fmt.Sprintf("route %q {\nnamespace = %q\n%s}", w.pick("r1", "r2"), w.pick("", "a"), match),
		fmt.Sprintf(`auth "api_key" "k" { sources = [%q] }`, w.pick("header:X-Org", "query:key")),
		fmt.Sprintf(`proxy_config { path_case = %q }`, w.pick("sensitive", "insensitive")),
		fmt.Sprintf(`quota_config { rate_limit_exempt_paths = [%q] }`, w.pick("X/*", "a/b")),
	)
}

func (w randomWriter) command(t *testing.T, state *policy.State) (command policy.Command) {
	if revision := policy.RevisionOf(state); revision > 0 && w.IntN(10) == 0 {
		return policy.Command{Rollback: &policy.Rollback{Revision: revision}}
	}
	stored := state.FileObjects()
	for range 1 + w.IntN(3) {
		switch choice := w.IntN(5); {
		case choice > 1 || len(stored) == 0:
			command.Changes = append(command.Changes, commandFor(t, w.block()).Changes...)
		case choice == 1:
			command.Changes = append(command.Changes, policy.Put(stored[w.IntN(len(stored))]))
		default:
			command.Changes = append(command.Changes, policy.Delete(policy.RefOf(stored[w.IntN(len(stored))])))
		}
	}
	return command
}

type everyCondition struct{}

func (everyCondition) Holds(*quota.Definition) bool { return true }
func (everyCondition) Header(string) string         { return "org" }
func (everyCondition) Claim(string) string          { return "" }

// behaviourOf describes all that a view decides.
func behaviourOf(view *policy.View) string {
	var text strings.Builder
	for _, d := range view.Quotas.All() {
		fmt.Fprintln(&text, d.Name, d.ID, d.Revision, d.Selector, d.SecretKeys, view.Condition(d) != nil)
		for _, key := range d.ParseKey("192.0.2.1") {
			fmt.Fprintln(&text, d.AllowanceFor(key))
		}
	}
	fmt.Fprintln(&text, view.Quotas.Has(quota.Errors), view.Quotas.Has(quota.Slots))
	for _, namespace := range []string{"", "a", "a/b"} {
		for _, path := range []string{"/a/b", "/x/y", "/X/Y/z", "/b/c"} {
			r := quota.Request{Namespace: namespace, Path: path, Entity: "u1", Roles: []string{"gold"}, Values: everyCondition{}, Conditions: everyCondition{}}
			for _, charge := range view.Quotas.Resolve(&r, nil) {
				fmt.Fprint(&text, charge.Quota.ID, " ")
			}
			text.WriteString("; ")
		}
	}
	return text.String()
}

// reloaded returns state with every index built from nothing.
func reloaded(t *testing.T, state *policy.State) *policy.State {
	var stored bytes.Buffer
	testutil.Must(t, state.Encode(&stored))
	state, err := policy.DecodeState(&stored)
	testutil.Must(t, err)
	return policy.AtLevel(state, feature.Current)
}

func changedIDs(before, after *quota.Set) (ids []uint64) {
	for _, d := range slices.Concat(before.All(), after.All()) {
		if before.ByID(d.ID) != after.ByID(d.ID) {
			ids = append(ids, d.ID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func TestAViewThatFollowsWritesEqualsOneBuiltFromNothing(t *testing.T) {
	accepted := 0
	for seed := range uint64(15) {
		w := randomWriter{rand.New(rand.NewPCG(seed, 1))}
		view := policy.Compile(policy.AtLevel(policy.NewState(), feature.Current), nil)
		for step := range 25 {
			command := w.command(t, view.State)
			before := behaviourOf(view)
			state, result := view.State.Apply(command)
			rebuilt, wantResult := reloaded(t, view.State).Apply(command)
			if !reflect.DeepEqual(result.Err, wantResult.Err) || policy.FingerprintOf(state) != policy.FingerprintOf(rebuilt) {
				t.Fatalf("seed %d, step %d: the write gives %v, and %v on a reloaded state", seed, step, result.Err, wantResult.Err)
			}
			next := policy.Compile(state, view)
			if got, want := behaviourOf(next), behaviourOf(policy.Compile(rebuilt, nil)); got != want {
				t.Fatalf("seed %d, step %d: the view is\n%s\nand one built from nothing is\n%s", seed, step, got, want)
			}
			if got, want := slices.Collect(next.Quotas.ChangedSince(view.Quotas)), changedIDs(view.Quotas, next.Quotas); !slices.Equal(got, want) {
				t.Fatalf("seed %d, step %d: the changed quotas are %v, want %v", seed, step, got, want)
			}
			testutil.Equal(t, "the earlier view", behaviourOf(view), before)
			if state != view.State {
				accepted++
			}
			view = next
		}
	}
	if accepted < 120 {
		t.Errorf("only %d writes were accepted, which proves little", accepted)
	}
}

func TestAnUnchangedQuotaMovesIntoTheNamespaceThatIsWrittenWithIt(t *testing.T) {
	const limit = "quota \"rate-limit\" \"q\" {\npath = \"acme/api/\"\nrate = 1\n}\n"
	view := policy.Compile(after(t, policy.NewState(), limit), nil)
	view = policy.Compile(after(t, view.State, limit+`namespace "acme" {}`), view)
	testutil.Equal(t, "the quota's namespace", view.Quotas.All()[0].Selector.Namespace, "acme")
}

func TestAQuotaHidesItsKeysOnceItsHeaderCarriesCredentials(t *testing.T) {
	view := policy.Compile(after(t, policy.NewState(), "quota \"rate-limit\" \"q\" {\ngroup_by = \"header:X-Org\"\nrate = 1\n}"), nil)
	view = policy.Compile(after(t, view.State, `auth "api_key" "k" { sources = ["header:X-Org"] }`), view)
	testutil.Equal(t, "whether the keys are secret", view.Quotas.All()[0].SecretKeys, true)
}

func TestAMisspeltUserIsFoundAmongMany(t *testing.T) {
	var command policy.Command
	for i := range 1500 {
		command.Changes = append(command.Changes, policy.Put(&policy.User{Name: fmt.Sprint("user", i)}))
	}
	state, _ := after(t, policy.NewState(), `user "zacharias" {}`).Apply(command)
	warnings := policy.LikelyMistakes(state, &policy.RateLimit{Scope: policy.Scope{Name: "q", User: "zahcarias"}})
	if len(warnings) != 1 || !strings.Contains(warnings[0], `did you mean "zacharias"`) {
		t.Errorf("the warnings are %q", warnings)
	}
}
