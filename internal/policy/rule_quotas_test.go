package policy

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

func mustDecodeKind(t *testing.T, kind Kind, fields string) Object {
	t.Helper()
	object, err := decodeKind(t, kind, fields)
	testutil.Must(t, err)
	return object
}

func TestAQuotaThatARuleReadsStays(t *testing.T) {
	rule := Put(mustDecodeKind(t, KindRule, `"action":"deny","when":"quotas.x.remaining < 1"`))
	lasting := Put(mustDecodeKind(t, KindRateLimit, `"rate":1`))
	expiring := Put(mustDecodeKind(t, KindRateLimit, `"rate":1,"expires_at":"2999-01-01T00:00:00Z"`))
	slots := Put(mustDecodeKind(t, KindConcurrency, `"max_concurrent":1`))
	for want, changes := range map[string][]Change{
		"does not exist":       {slots, rule},
		"still in use":         {lasting, rule, {Ref: lasting.Ref}},
		"cannot expire":        {lasting, rule, expiring},
		"because that expires": {expiring, rule},
	} {
		state := AtLevel(NewState(), feature.Current)
		for i, change := range changes {
			var result Result
			state, result = state.Apply(Command{Changes: []Change{change}})
			if isLast := i == len(changes)-1; isLast != (result.Err != nil) || (isLast && !strings.Contains(result.Err.Error(), want)) {
				t.Errorf("change %d of %q gave %v", i, want, result.Err)
			}
		}
	}
}

func TestNewRulesNeedLevelTwo(t *testing.T) {
	for fields, want := range map[string]feature.Level{
		`"action":"rewrite","path":"/a"`:                        feature.First,
		`"action":"rewrite","method":"PUT"`:                     2,
		`"action":"rewrite","query":"a=1"`:                      2,
		`"action":"rewrite","remove_query":["a"]`:               2,
		`"action":"deny","when":"slots.x.known"`:                2,
		`"action":"respond","body":"{{quotas['x'].remaining}}"`: 2,
	} {
		testutil.Equal(t, "the level of "+fields, feature.NeedOf(mustDecodeKind(t, KindRule, fields)).Level.OrFirst(), want)
	}
}

func TestACredentialInARulesQueryIsMaskedAndKept(t *testing.T) {
	const query = "api_key=s3cret&{{raw_query}}&token={{user}}&page=1"
	rule := mustDecodeKind(t, KindRule, `"action":"rewrite","query":"`+query+`"`)
	state, _ := AtLevel(NewState(), feature.Current).Apply(Command{Changes: []Change{Put(rule)}})
	secrecy := NewSecrecy(state)
	masked := secrecy.Mask(rule).(*Rule)
	if strings.Contains(masked.Query, "s3cret") || !strings.HasSuffix(masked.Query, "&{{raw_query}}&token={{user}}&page=1") {
		t.Errorf("a read shows %q", masked.Query)
	}
	change, err := secrecy.Unmask(Put(masked))
	if err != nil {
		t.Fatal(err)
	}
	testutil.Equal(t, "the query that is written back", change.Object.(*Rule).Query, query)
}
