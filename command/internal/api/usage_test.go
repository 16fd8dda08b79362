package api_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// headerValue is a request whose every header has one value.
type headerValue string

func (v headerValue) Header(string) string { return string(v) }
func (headerValue) Claim(string) string    { return "" }

// admit charges the quotas of a path, and tries again if an election is in the way.
func admit(t testing.TB, node *apitest.Node, path, value string, cost int64) {
	request := quota.Request{Path: path, Address: netip.MustParseAddr("192.0.2.1"), Cost: cost, Values: headerValue(value)}
	testutil.Eventually(t, "the request is admitted", func() bool {
		charges := node.Cluster.View().Quotas.Resolve(&request, nil)
		return len(charges) > 0 && node.Limiter.Admit(t.Context(), charges).Outcome == quota.Admitted
	})
}

func awaitCurrentLevel(t testing.TB, node *apitest.Node) {
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(node.Cluster.View().State) == feature.Current })
}

func dataIn[T any](r response) T {
	var answer struct{ Data T }
	testutil.Must(r.T, json.Unmarshal([]byte(r.is(200).body), &answer))
	return answer.Data
}

func TestUsageToBillFrom(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 2)
	for _, node := range nodes {
		awaitCurrentLevel(t, node)
	}
	root := rootOf(t, nodes[0])
	write := func(name, fields string) {
		root.put(rateLimits+name, fmt.Sprintf(`{"rate":1000,"path":%q,%s}`, name, fields)).is(204)
	}
	write("billed", `"period":"total","consistency":"strict","group_by":"header:X-Customer"`)
	want := map[string]float64{}
	for i, name := range []string{"acme", "=1+1", "-2", "@a", "+b", "a,\"b\"", "'c", "\x1b[2J", strings.Repeat("é", 128), strings.Repeat("é", 127) + "e"} {
		admit(t, nodes[i%2], "billed", name, int64(i+1))
		want[name] = float64(i + 1)
	}

	t.Run("a walk has every key once, through any node", func(t *testing.T) {
		got := map[string]float64{}
		pages := 0
		for next := ""; pages == 0 || next != ""; pages++ {
			page := dataIn[api.Usage](rootOf(t, nodes[pages%2]).get(rateLimits + "billed/usage?limit=5&after=" + next))
			for _, k := range page.Keys {
				got[k.Key] += k.Used
			}
			next = page.Next
			testutil.Equal(t, "whether the page is cut", page.Truncated, pages == 0)
			testutil.Equal(t, "the keys in all", page.Tracked, len(want))
		}
		if !maps.Equal(got, want) {
			t.Errorf("the walk has %v, want %v", got, want)
		}
	})
	t.Run("the busiest have whole names, and say that they are not all", func(t *testing.T) {
		for _, node := range nodes {
			top := dataIn[api.Usage](rootOf(t, node).get(rateLimits + "billed/usage?limit=2"))
			testutil.Equal(t, "the second", top.Keys[1], api.KeyUsage{Key: strings.Repeat("é", 128), Limit: 1000, Used: 9, Remaining: 991})
			testutil.Equal(t, "whether the list is cut", top.Truncated, true)
		}
		rootOf(t, nodes[1]).get(rateLimits+"billed/usage?period=total&key="+url.QueryEscape(strings.Repeat("é", 128))).is(200, `"used":9}`)
	})
	t.Run("a report is text", func(t *testing.T) {
		caller := rootOf(t, nodes[1])
		got := map[string]float64{}
		for _, k := range dataIn[api.Report](caller.get(rateLimits + "billed/report").lacks("\x1b")).Keys {
			got[k.Key] += k.Used
		}
		if !maps.Equal(got, want) {
			t.Errorf("the report has %v, want %v", got, want)
		}
		rows, err := csv.NewReader(strings.NewReader(caller.get(rateLimits + "billed/report?format=csv").is(200).body)).ReadAll()
		testutil.Must(t, err)
		var cells []string
		for _, row := range rows[:9] {
			cells = append(cells, row[0]+" "+row[1])
		}
		testutil.Equal(t, "the cells", strings.Join(cells, "|"), `key used|\x1b[2J 8|''c 7|'+b 5|'-2 3|'=1+1 2|'@a 4|a,"b" 6|acme 1`)
	})
	t.Run("a key of several parts has its whole name", func(t *testing.T) {
		write("parts", `"period":"total","group_by":"ip,header:X-Customer"`)
		admit(t, nodes[1], "parts", strings.Repeat("x", 40), 1)
		rootOf(t, nodes[0]).get(rateLimits+"parts/report").is(200, "192.0.2.1,"+strings.Repeat("x", 40))
	})
	t.Run("credentials stay hashed", func(t *testing.T) {
		write("secret", `"period":"total","group_by":"header:Authorization"`)
		for _, token := range []string{"Bearer s3cret", "Bearer s3cret" + strings.Repeat("0", 50)} {
			admit(t, nodes[0], "secret", token, 1)
		}
		hash := dataIn[api.Report](rootOf(t, nodes[0]).get(rateLimits + "secret/report").lacks("s3cret")).Keys[0].Key
		reader := rootOf(t, nodes[0]).mint("read-only")
		for _, path := range []string{"report", "report?format=csv", "usage", "usage?after=&limit=1"} {
			reader.get(rateLimits+"secret/"+path).is(200, "~").lacks("s3cret", hash)
		}
	})
	t.Run("the tokens that a node holds in advance are not used", func(t *testing.T) {
		write("hot", `"period":"total","group_by":"none"`)
		for range 50 {
			admit(t, nodes[1], "hot", "", 1)
		}
		rootOf(t, nodes[0]).get(rateLimits+"hot/report?format=csv").is(200, "*,50,1000,requests,total")
	})
	t.Run("bad input names its cause", func(t *testing.T) {
		caller := rootOf(t, nodes[0])
		write("monthly", `"period":"month"`)
		write("rolling", `"interval":"1h"`)
		write("local", `"period":"month","consistency":"node"`)
		cursor := dataIn[api.Usage](caller.get(rateLimits + "billed/usage?limit=1&after=")).Next
		caller.get(rateLimits+"monthly/usage?period=previous").is(200, `"period_closed":true`, "no usage is on record")
		for path, cause := range map[string]string{
			"monthly/usage?period=2001-01":     "2001-01 is no longer kept",
			"monthly/report?period=2001-01":    "2001-01 is no longer kept",
			"monthly/usage?period=2199-01":     "has not begun",
			"monthly/usage?period=last":        "is not a period of this quota",
			"monthly/report?period=":           "cannot be empty",
			"monthly/report?format=xml":        "is not one of json, csv",
			"billed/usage?period=previous":     "no day, week or month",
			"rolling/report":                   "needs a quota with a period",
			"local/usage?after=":               "is not stored",
			"billed/usage?after=acme":          "not a cursor",
			"billed/usage?after=&key=acme":     "not both",
			"billed/usage?after=" + cursor[1:]: "not a cursor",
			"monthly/usage?after=" + cursor:    "the cursor is stale",
		} {
			caller.get(rateLimits+path).is(400, cause)
		}
		for fields, cause := range map[string]string{
			`"keep_periods":3`:                                      "keep_periods: needs period",
			`"period":"day","keep_periods":401`:                     "cannot be above 400",
			`"period":"total","time_zone":"UTC"`:                    "never ends",
			`"alert_at":[0.5]`:                                      "alert_at: needs a period",
			`"period":"day","alert_at":[80]`:                        "write 80% as 0.8",
			`"period":"day","alert_at":[0]`:                         "must be above 0",
			`"period":"day","alert_at":[1],"consistency":"node"`:    "for the whole cluster",
			`"refund_on":["5x"]`:                                    "is not a status",
			`"period":"day","refund_on":["5xx"],"count":"bytes_in"`: "refund_on: needs count",
		} {
			caller.put(rateLimits+"bad", `{"rate":1,`+fields+"}").is(400, cause)
		}
		caller.put("sys/rules/usage", `{"action":"usage"}`).is(400, "only for a rule inside a route")

		caller.patch(rateLimits+"billed", `{"period":"month"}`).is(204)
		caller.get(rateLimits+"billed/usage?after="+cursor).is(400, "stale: it is of the period total")
		caller.patch(rateLimits+"billed", `{"group_by":"ip"}`).is(200)
		caller.get(rateLimits+"billed/usage?after="+cursor).is(400, "another group_by")
	})
}

func heapBytes() uint64 {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// BenchmarkReport streams a million keys while a client is admitted every millisecond. The memory includes garbage.
func BenchmarkReport(b *testing.B) {
	const keys = 1_000_000
	node := apitest.Start(b)
	awaitCurrentLevel(b, node)
	monthly := &policy.RateLimit{Scope: policy.Scope{Name: "monthly"}, Rate: 400, Period: "month", Accounting: policy.Accounting{GroupBy: "header:X-Customer"}}
	_, err := node.Cluster.Write(b.Context(), policy.Command{Changes: []policy.Change{{Ref: policy.RefOf(monthly), Object: monthly}}})
	testutil.Must(b, err)
	customer := func(i int) string { return fmt.Sprint("customer-", i) }
	var filling sync.WaitGroup
	const clients = 500
	for first := range clients {
		filling.Go(func() {
			for i := first; i < keys; i += clients {
				admit(b, node, "", customer(i), 1)
			}
		})
	}
	filling.Wait()
	report := node.URL + "/v1/" + rateLimits + "monthly/report?format=csv"
	// The filling makes a Raft snapshot due, which is written meanwhile and so is not measured.
	countLines(b, report)
	var waits []time.Duration
	var growth uint64
	for b.Loop() {
		runtime.GC()
		before := heapBytes()
		lines := make(chan int)
		go func() { lines <- countLines(b, report) }()
		for done := false; !done; {
			select {
			case count := <-lines:
				testutil.Equal(b, "the lines", count, keys+1)
				done = true
			case <-time.After(time.Millisecond):
				start := time.Now()
				admit(b, node, "", customer(len(waits)%keys), 1)
				waits = append(waits, time.Since(start))
				growth = max(growth, max(heapBytes(), before)-before)
			}
		}
	}
	slices.Sort(waits)
	b.ReportMetric(float64(growth)/1e6, "MB-more")
	b.ReportMetric(waits[len(waits)*999/1000].Seconds()*1e3, "ms-p99.9-wait")
	b.ReportMetric(waits[len(waits)-1].Seconds()*1e3, "ms-longest-wait")
}

func countLines(b *testing.B, url string) (lines int) {
	request, _ := http.NewRequest(http.MethodGet, url, nil)
	request.Header.Set("X-Vault-Token", apitest.RootToken)
	answer, err := http.DefaultClient.Do(request)
	if err != nil {
		b.Error(err)
		return 0
	}
	defer func() { _ = answer.Body.Close() }()
	buffer := make([]byte, 64<<10)
	for err == nil {
		var n int
		n, err = answer.Body.Read(buffer)
		lines += bytes.Count(buffer[:n], []byte("\n"))
	}
	if !errors.Is(err, io.EOF) {
		b.Error(err)
	}
	return lines
}
