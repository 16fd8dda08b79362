package policy

import (
	"strconv"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

func TestEachAdminPolicyHasItsOwnBoundOnIdempotencyKeys(t *testing.T) {
	now := time.Unix(1e9, 0)
	use := func(caller AdminPolicy, number int) Change {
		key := NewIdempotencyKey(caller, strconv.Itoa(number))
		key.ExpiresAt = schema.Time{Time: now.Add(time.Hour)}
		return Put(key)
	}
	fill := Command{Now: now}
	for i := range maxOtherIdempotencyKeys {
		fill.Changes = append(fill.Changes, use(ReadOnly, i))
	}
	full, result := NewState().Apply(fill)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	for _, c := range []struct {
		caller  AdminPolicy
		at      time.Time
		refused bool
	}{{ReadOnly, now, true}, {QuotaAdmin, now, false}, {Root, now, false}, {ReadOnly, now.Add(time.Hour), false}} {
		_, result := full.Apply(Command{Changes: []Change{use(c.caller, -1)}, Now: c.at})
		if refused := result.Err != nil && result.Err.Code == Exhausted; refused != c.refused {
			t.Errorf("%s at %v: got %v", c.caller, c.at, result.Err)
		}
	}
}

// A node of the first release would halt on either.
func TestIdempotencyKeysAndConditionalEditsNeedLevel2(t *testing.T) {
	for _, command := range []Command{{Changes: []Change{Put(NewIdempotencyKey(Root, "k"))}}, {Edit: &EntryEdit{Expect: new(uint64(1))}}} {
		if need, _ := NeedOf(command); need.Level != 2 {
			t.Errorf("%+v needs level %d", command, need.Level)
		}
	}
}
