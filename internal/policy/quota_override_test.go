package policy

import (
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
)

func TestOverridesAndNewBucketKeysNeedLevel2(t *testing.T) {
	levelOf := func(object Object) feature.Level {
		need, _ := NeedOf(Command{Changes: []Change{Put(object)}})
		return need.Level.OrFirst()
	}
	if got := levelOf(&QuotaOverride{Quota: "q", Key: "*", Type: rateLimitType, Unlimited: true}); got != 2 {
		t.Errorf("an override has level %d", got)
	}
	for groupBy, want := range map[GroupBy]feature.Level{
		"": 1, "namespace": 1, "header:X-Org": 1, "claim:a,b": 1,
		"namespace:1": 2, "key": 2, "route": 2, "host": 2, "query:a": 2, "cookie:a": 2, "ip,namespace": 2,
	} {
		if got := levelOf(&RateLimit{Accounting: Accounting{GroupBy: groupBy}}); got != want {
			t.Errorf("%q has level %d, want %d", groupBy, got, want)
		}
	}
}
