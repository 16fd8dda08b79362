package policy_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// keptTable writes and reads a list or a map called "t" by its keys alone.
type keptTable struct{ kind policy.Kind }

func (k keptTable) ref() policy.Ref { return policy.Ref{Kind: k.kind, Name: "t"} }

func pairsOf(keys []string) map[string]string {
	pairs := map[string]string{}
	for _, key := range keys {
		pairs[key] = "v"
	}
	return pairs
}

func (k keptTable) put(keys []string, owner string) policy.Command {
	var object policy.Object = &policy.List{Name: "t", KeepEntries: true, Entries: keys}
	if k.kind == policy.KindMap {
		object = &policy.Map{Name: "t", KeepEntries: true, Entries: pairsOf(keys)}
	}
	policy.SetOwner(object, owner)
	return policy.Command{Changes: []policy.Change{policy.Put(object)}}
}

func (k keptTable) keys(state *policy.State) []string {
	if k.kind == policy.KindMap {
		return slices.Sorted(maps.Keys(policy.Get[*policy.Map](state, "t").Entries))
	}
	return policy.Get[*policy.List](state, "t").Entries
}

// The tables are long enough for the history to keep only their differences.
func TestKeptEntriesFollowAModelAndRollBack(t *testing.T) {
	for _, table := range []keptTable{{policy.KindList}, {policy.KindMap}} {
		random := rand.New(rand.NewPCG(1, 2))
		someKeys := func(count int) (keys []string) {
			for _, i := range random.Perm(60)[:count] {
				keys = append(keys, fmt.Sprint("k", i))
			}
			return slices.Sorted(slices.Values(keys))
		}
		state := applied(t, stateWithHistory(), table.put(someKeys(45), "git"))
		added := map[string]bool{}
		digests := map[uint64]string{}
		for step := range 150 {
			want := pairsOf(table.keys(state))
			var command policy.Command
			switch keys := someKeys(3); random.IntN(3) {
			case 0:
				declared := someKeys(45)
				command = table.put(declared, fmt.Sprint("owner", step%2))
				want = pairsOf(slices.AppendSeq(slices.Clone(declared), maps.Keys(added)))
			case 1:
				command.Edit = &policy.EntryEdit{Ref: table.ref(), Add: keys, Set: pairsOf(keys)}
				for _, key := range keys {
					if want[key] == "" {
						added[key] = true
					}
					want[key] = "v"
				}
			default:
				command.Edit = &policy.EntryEdit{Ref: table.ref(), Remove: keys}
				for _, key := range keys {
					delete(added, key)
					delete(want, key)
				}
			}
			digests[policy.RevisionOf(state)] = digestOf(t, state, table.ref())
			state = applied(t, state, command)
			if step%50 == 0 {
				state = throughSnapshot(t, state)
			}
			testutil.Equal(t, fmt.Sprint("the keys at step ", step), fmt.Sprint(table.keys(state)), fmt.Sprint(slices.Sorted(maps.Keys(want))))
		}
		for number := policy.RevisionOf(state); number > 1; number-- {
			state = applied(t, state, rollback(number, false))
			testutil.Equal(t, fmt.Sprint("the object before revision ", number), digestOf(t, state, table.ref()), digests[number-1])
		}
	}
}

func digestOf(t *testing.T, state *policy.State, ref policy.Ref) string {
	digest, err := policy.Digest(state.Record(ref).Object)
	testutil.Must(t, err)
	return digest
}

func TestTurningKeepEntriesOnAndOff(t *testing.T) {
	list := func(fields ...string) string { return "list \"t\" {\n" + strings.Join(fields, "\n") + "\n}" }
	const keep, entries = "keep_entries = true", `entries = ["192.0.2.1"]`
	table := keptTable{policy.KindList}
	state := after(t, stateWithHistory(), list(entries))
	state = applied(t, state, policy.Command{Edit: &policy.EntryEdit{Ref: table.ref(), Add: []string{"s3cret"}}})
	state = after(t, state, list(keep, entries))
	testutil.Equal(t, "the entries", fmt.Sprint(table.keys(state)), "[192.0.2.1 s3cret]")
	wantRejection(t, state, commandFor(t, list(keep, entries, `match = "ip"`)), "does not fit the new match")
	state = after(t, state, list(entries))
	testutil.Equal(t, "the entries", fmt.Sprint(table.keys(state)), "[192.0.2.1]")
}
