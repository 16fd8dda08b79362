package policy_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

func second(n int) time.Time { return time.Date(2100, 1, 1, 0, 0, n, 0, time.UTC) }

func TestQuotasExpireAtTheirDeadlinesAsRevisions(t *testing.T) {
	state := throughSnapshot(t, after(t, stateWithHistory(), `
quota "rate-limit" "first" {
  rate       = 1
  expires_at = "2100-01-01T00:00:01Z"
}
quota "concurrency" "second" {
  max_concurrent = 1
  expires_at     = "2100-01-01T01:00:02+01:00"
}
quota "lease-count" "far" {
  max_leases = 1
  expires_at = "9999-01-01T00:00:00Z"
}`))
	if next, _ := policy.NextExpiry(state); !next.Equal(second(1)) {
		t.Errorf("the next expiry is at %v", next)
	}
	for _, step := range []struct {
		command policy.Command
		deleted string
	}{
		{policy.Command{Expire: second(1).Add(-1)}, "[]"},
		{policy.Command{Now: second(5)}, "[]"},
		{policy.Command{Expire: second(1)}, `[quota "rate-limit" "first"]`},
		{policy.Command{Expire: second(5)}, `[quota "concurrency" "second"]`},
		{policy.Command{Expire: second(5)}, "[]"},
	} {
		var result policy.Result
		state, result = state.Apply(step.command)
		if fmt.Sprint(result.Changed) != step.deleted || (result.Revision > 0) != (step.deleted != "[]") {
			t.Errorf("at %v: got %+v, want %s deleted", step.command.Expire, result, step.deleted)
		}
	}
	state = after(t, state, `quota "lease-count" "far" { max_leases = 1 }`)
	if next, found := policy.NextExpiry(state); found {
		t.Errorf("a deadline that was removed is still due at %v", next)
	}
}

// The list is long enough for the history to keep only its differences.
func TestExpiringEntriesFollowAModelAndRollBack(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	table := keptTable{policy.KindList}
	someKeys := func(count int) (keys []string) {
		for _, i := range random.Perm(60)[:count] {
			keys = append(keys, fmt.Sprint("k", i))
		}
		return slices.Sorted(slices.Values(keys))
	}
	// model holds each entry's deadline in seconds, or zero.
	model := map[string]int{}
	added := map[string]bool{}
	drop := func(dropped func(key string, deadline int) bool) {
		maps.DeleteFunc(model, dropped)
		maps.DeleteFunc(added, func(key string, _ bool) bool { _, held := model[key]; return !held })
	}
	state := stateWithHistory()
	for now := range 200 {
		var command policy.Command
		switch keys := someKeys(4); {
		case now%20 == 0:
			declared := someKeys(30)
			command = table.put(declared, "git")
			drop(func(key string, _ int) bool { return !added[key] })
			for _, key := range declared {
				model[key] = 0
			}
		case now%4 == 1:
			command.Expire = second(now)
			drop(func(_ string, deadline int) bool { return deadline != 0 && deadline <= now })
		case now%4 == 2:
			command.Edit = &policy.EntryEdit{Ref: table.ref(), Remove: keys}
			drop(func(key string, _ int) bool { return slices.Contains(keys, key) })
		default:
			command.Edit = &policy.EntryEdit{Ref: table.ref(), Add: keys}
			deadline := 0
			if random.IntN(5) > 0 {
				deadline = now + 1 + random.IntN(30)
				command.Edit.ExpiresAt = schema.Time{Time: second(deadline)}
			}
			for _, key := range keys {
				old, held := model[key]
				if !held {
					added[key] = true
				}
				if !held || old != 0 {
					model[key] = deadline
				}
			}
		}
		before := state
		state = throughSnapshot(t, applied(t, state, command))
		list := policy.Get[*policy.List](state, "t")
		got := map[string]int{}
		for _, entry := range list.Entries {
			got[entry] = 0
		}
		for entry, deadline := range list.Expirations {
			got[entry] = int(deadline.Sub(second(0)).Seconds())
		}
		if !maps.Equal(got, model) || len(list.Entries) != len(model) || !slices.Equal(list.Added, slices.Sorted(maps.Keys(added))) {
			t.Fatalf("step %d: got %+v, want %v, of which %v were added", now, list, model, added)
		}
		if revision := policy.RevisionOf(state); now > 0 && revision > policy.RevisionOf(before) {
			if undone := applied(t, state, rollback(revision, false)); digestOf(t, undone, table.ref()) != digestOf(t, before, table.ref()) {
				t.Fatalf("step %d: the rollback left %+v", now, policy.Get[*policy.List](undone, "t"))
			}
		}
	}
}
