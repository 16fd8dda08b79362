package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestTheExamplePlansLeadToAnInvoice(t *testing.T) {
	t.Parallel()
	example := filepath.Join(repository, "hcl-examples", "plans")
	var alerts logBuffer
	webhook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(&alerts, r.Body) }))
	t.Cleanup(webhook.Close)
	n := newNode(t, "solo")
	// The clock is set so that the month cannot end during the test.
	n.setClock(time.Until(time.Date(2040, time.November, 15, 0, 0, 0, 0, time.UTC)))
	n.writeConfig("policy.hcl", strings.ReplaceAll(fileText(filepath.Join(example, "policy.hcl")), "http://127.0.0.1:9000", startBackend(t).url))
	n.writeConfig("logs.hcl", fmt.Sprintf("access_log {}\naudit \"http\" \"billing\" {\nurl = %q\nevents = [\"quota_threshold\"]\n}", webhook.URL))
	nodes{n}.start()
	keyOf := func(user string) []string { return bearer(n.cli("key", "create", user, "-field=key")) }
	hobby := keyOf("hobby-app")
	acme := keyOf("acme-app")
	globex := keyOf("globex-app")

	n.cli("quota", "override", "write", "monthly", "hobby", "rate=2")
	wantStatuses(t, []int{200, 200, 429, 200, 200}, n.get("/v1/", hobby...), n.get("/v1/", hobby...), n.get("/v1/", hobby...), n.get("/v1/", acme...), n.get("/v1/", globex...))
	wantContains(t, n.get("/usage", hobby...).body, `{"name":"monthly","limit":2,"used":2,"remaining":0,`)
	testutil.Eventually(t, "the webhook has both alerts", func() bool { return strings.Count(alerts.String(), "\n") == 2 })
	wantContains(t, alerts.String(), `"event":"quota_threshold"`, `"key":"hobby","threshold":0.8,"used":2,"limit":2,`, `"threshold":1,`)
	n.awaitLog(`"cost":1`)

	n.cli("quota", "override", "write", "monthly", "hobby", "rate=25000")
	n.cli("user", "patch", "hobby-app", "roles=gold")
	wantStatus(t, 200, n.get("/v1/", hobby...))
	wantContains(t, n.cli("quota", "usage", "monthly", "-limit=1"), "Period: 2040-11", "Used", "The list is cut")
	wantContains(t, n.api(http.MethodGet, "sys/metrics?format=prometheus", "").body, `authd_namespace_requests_total{code="2xx",namespace="globex"}`)

	// The node is down as the month ends.
	n.stop()
	n.setClock(time.Until(time.Date(2040, time.December, 15, 0, 0, 0, 0, time.UTC)))
	nodes{n}.start()
	invoice := exec.Command("awk", "-f", filepath.Join(example, "invoice.awk"))
	invoice.Stdin = strings.NewReader(n.cli("quota", "report", "monthly", "-period=previous", "-format=csv"))
	text, err := invoice.Output()
	testutil.Must(t, err)
	wantContains(t, string(text), "acme,2040-11,gold,1,49.00\nglobex,2040-11,enterprise,1,500.01\nhobby,2040-11,gold,3,49.00\n")
	wantContains(t, n.cli("quota", "report", "monthly", "-period=2040-11", "-format=json"), `{"key":"hobby","used":3,"limit":25000}`)
	output, code := n.run("quota", "report", "monthly", "-period=2039-11")
	testutil.Equal(t, "the exit code for a period that is not kept", code, 2)
	wantContains(t, output, "no longer kept")
}
