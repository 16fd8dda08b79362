package policy

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func TestSettingsForLLMsThatCannotWorkAreRefused(t *testing.T) {
	const route, spend = `"name":"r","url":"http://a",`, `"name":"q","count":"spend",`
	for _, c := range []struct {
		object       Object
		fields, want string
	}{
		{&Model{}, `"name":"a*b","input_price":1`, "not at its end"},
		{&Model{}, `"name":"/models/a","input_price":1`, "leave out a leading slash"},
		{&Model{}, `"name":"a","cached_input_price":1`, "needs input_price or output_price"},
		{&Model{}, `"name":"a","output_price":1e10`, "output_price: must be between"},
		{&Route{}, route + `"api":"vault","default_output_tokens":1`, "default_output_tokens: needs api"},
		{&Route{}, route + `"api":"openai","default_output_tokens":0`, "must be at least 1"},
		{&RateLimit{}, spend + `"rate":0.0000001`, "rate: cannot have more than 6 decimal places"},
		{&RateLimit{}, spend + `"rate":2e9`, "rate: cannot be above"},
		{&RateLimit{}, spend + `"rate":1,"cost":1`, "cost: needs count"},
		{&RateLimit{}, `"name":"q","count":"tokens","rate":1,"burst":1.5`, "burst: must be a whole number"},
	} {
		testutil.Must(t, json.Unmarshal([]byte("{"+c.fields+"}"), c.object))
		if err := c.object.Validate(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.fields, err, c.want)
		}
	}
}

func TestABudgetCountsInMillionths(t *testing.T) {
	state := NewState()
	write := func(object Object) *Error {
		testutil.Must(t, object.Validate())
		next, result := state.Apply(Command{Changes: []Change{Put(object)}})
		if result.Err == nil {
			state = next
		}
		return result.Err
	}
	limit := func(name string, count Count) *RateLimit {
		return &RateLimit{Scope: Scope{Name: name}, Count: count, Rate: 0.07, Accounting: Accounting{GroupBy: "none"}}
	}
	budget := func() *quota.Definition { return Compile(state, nil).Definition(Ref{KindRateLimit, "a"}) }
	halfBurst := func(name string) *QuotaOverride {
		return &QuotaOverride{Quota: name, Key: "*", Type: rateLimitType, Burst: new(schema.Amount(0.5))}
	}

	testutil.Equal(t, "a quota of tokens", write(limit("a", "tokens")), nil)
	testutil.Equal(t, "another count with the same selectors", write(limit("b", "requests")), nil)
	testutil.Equal(t, "refusing the same count", write(limit("c", "tokens")) != nil, true)
	testutil.Equal(t, "refusing half a request", write(halfBurst("b")) != nil, true)

	inTokens := budget().ID
	testutil.Equal(t, "a change of count", write(limit("a", "spend")), nil)
	testutil.Equal(t, "keeping the buckets", budget().ID == inTokens, false)
	testutil.Equal(t, "the allowance", budget().Primary, quota.Allowance{Rate: 70_000, Burst: 70_000})
	testutil.Equal(t, "the burst that is shown", limit("a", "spend").withDefaults().Burst, 0.07)
	testutil.Equal(t, "half a unit of money", write(halfBurst("a")), nil)
	testutil.Equal(t, "the override", budget().AllowanceFor(quota.Key{}), quota.Allowance{Rate: 70_000, Burst: 500_000})
}
