package proxy

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAQuotasMessageStaysTextAndItsPageKnowsItsName(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+hourly("incident", 1, `message = "Slowed <b>\"down\"</b> {{user}} é"`)+hourly("plain", 1, `path = "plain/"`)+`
		proxy_config {
		  error_page {
		    when = "quota == 'incident' && headers.Accept contains 'html'"
		    body = "<p>{{quota}}: {{message}}</p>"
		  }
		}`)
	const browser = "Accept: text/html"
	n.get("/").is(200)
	var answer struct{ Errors []string }
	testutil.Must(t, json.Unmarshal([]byte(n.get("/").is(429).body), &answer))
	testutil.Equal(t, "the error", answer.Errors[0], `Slowed <b>"down"</b> {{user}} é`)
	testutil.Equal(t, "the page", n.get("/", browser).is(429).body, "<p>incident: Slowed &lt;b&gt;&#34;down&#34;&lt;/b&gt; {{user}} é</p>")

	n.get("/plain/").is(200)
	testutil.Equal(t, "another quota's error", n.get("/plain/", browser).is(429).body, `{"errors":["request path \"plain/\": rate limit quota exceeded"]}`+"\n")
}

func TestAGRPCClientReadsAQuotasMessage(t *testing.T) {
	t.Parallel()
	const message = `Slowed to 10% + "é": see a/b?c`
	_, client, ctx := startGRPC(t, slowQuota("incident", 1, "cost = 1", fmt.Sprintf("message = %q", message)))
	_, err := client.Check(ctx, &healthpb.HealthCheckRequest{})
	testutil.Must(t, err)
	_, err = client.Check(ctx, &healthpb.HealthCheckRequest{})
	testutil.Equal(t, "the code", status.Code(err), codes.ResourceExhausted)
	testutil.Equal(t, "the message", status.Convert(err).Message(), message)
}

func TestACutOffNamesItsQuota(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 20_000)
	n := start(t, openRoute("ECHO")+quotaHeadersOn+slowQuota("requests", 100)+bytesQuota("bytes_in", `message = "buy more"`))
	answer := n.dial().request("POST /upload", "Content-Length: 20000").send(large).reply().is(429)
	answer.says(`{"errors":["buy more"]}`)
	answer.has("X-Ratelimit-Remaining", "0").has("RateLimit", `"q";r=0;t=`+answer.Header.Get("Retry-After"))
	if r := n.recordOf("/upload"); r.DecidedBy == nil || r.DecidedBy.Quota.Name != "q" || r.Cost != 1 {
		t.Errorf("the upload cost %d, and was cut off by %+v", r.Cost, r.DecidedBy)
	}

	download := newBackend(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, large) })
	n = start(t, openRoute(download.URL)+bytesQuota("bytes_out"))
	n.dial().request("GET /download").head()
	if by := n.recordOf("/download").DecidedBy; by == nil || by.Quota.Name != "q" {
		t.Errorf("the download was cut off by %+v", by)
	}
}
