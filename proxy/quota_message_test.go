package proxy

import (
	"encoding/json"
	"testing"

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
