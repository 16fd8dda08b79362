package policy

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestQueueSettingsThatCannotWorkAreRefused(t *testing.T) {
	const slots, rate = `"max_concurrent":8,`, `"rate":5,"queue_timeout":1000000000,`
	for _, c := range []struct {
		object       Object
		fields, want string
	}{
		{&Concurrency{}, slots + `"priorities":["gold"]`, "priorities: needs a queue"},
		{&Concurrency{}, slots + `"priorities":["gold"],"queue_timeout":1000000000,"max_queue":0`, "priorities: needs a queue"},
		{&Concurrency{}, slots + `"priorities":["gold","gold"],"queue_timeout":1000000000`, `"gold" is listed twice`},
		{&Concurrency{}, slots + `"priorities":[""],"queue_timeout":1000000000`, "a role cannot be empty"},
		{&Concurrency{}, slots + `"fair_by":"entity"`, "fair_by: needs a queue"},
		{&Concurrency{}, slots + `"adaptive":{"min_concurrent":9}`, "min_concurrent: 9 is above the max_concurrent of 8"},
		{&Concurrency{}, slots + `"adaptive":{"min_concurrent":0}`, "min_concurrent: must be at least 1"},
		{&Concurrency{}, slots + `"adaptive":{},"group_by":"ip"`, `adaptive: needs group_by "none" or "route"`},
		{&Concurrency{}, slots + `"adaptive":{},"consistency":"node"`, "adaptive: is one limit for the whole cluster"},
		{&RateLimit{}, rate + `"period":"day"`, "queue_timeout: cannot be used with a period"},
		{&RateLimit{}, rate + `"count":"bytes_out","cut_off":true`, "queue_timeout: cannot be used with cut_off"},
		{&RateLimit{}, rate + `"count":"auth_failures"`, "queue_timeout: cannot be used with count"},
		{&RateLimit{}, `"rate":5,"queue_timeout":7200000000000`, "queue_timeout: cannot be longer than an hour"},
	} {
		testutil.Must(t, json.Unmarshal([]byte(`{"name":"q",`+c.fields+`}`), c.object))
		if err := c.object.Validate(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.fields, err, c.want)
		}
	}
}
