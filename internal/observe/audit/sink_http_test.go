package audit

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// sendTwo sends two old entries in format to handler, at path.
func sendTwo(t *testing.T, format, path string, handler func(w http.ResponseWriter, r *http.Request, body string)) error {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		handler(w, r, string(body))
	}))
	defer server.Close()
	device := devicesIn(t, "audit \"http\" \"a\" {\nurl = %q\nformat = %q\nheaders = { Authorization = \"Splunk s3cret-token\" }\n}", server.URL+path, format)[0]
	to, err := newSink(&Log{node: "n1"}, &device)
	testutil.Must(t, err)
	defer to.Close()
	c := chain{stream: "a"}
	body := []byte(`{"time":"2020-01-01T00:00:00.5Z"}`)
	return to.Send(t.Context(), [][]byte{c.append(nil, body, nil), c.append(nil, body, nil)})
}

func outcomeOf(err error) string {
	var refusal refusalError
	var retry retryAfterError
	switch {
	case err == nil:
		return "accepted"
	case errors.As(err, &refusal):
		return fmt.Sprint("refused ", refusal.only)
	case errors.As(err, &retry) && retry.accepted > 0:
		return fmt.Sprint("down after ", retry.accepted)
	default:
		return "down"
	}
}

func TestEachCollectorsAnswerIsRead(t *testing.T) {
	t.Parallel()
	const page = "<html>Sign in</html>"
	const foreign = `{"status":"error","error":"unknown tenant"}`
	bulk := func(first, second int) string {
		return fmt.Sprintf(`{"errors":true,"items":[{"create":{"status":%d}},{"create":{"status":%d}}]}`, first, second)
	}
	for _, c := range []struct {
		format     string
		status     int
		body, want string
	}{
		{"ndjson", 200, page, "accepted"},
		{"splunk", 200, `{"text":"Success","code":0}`, "accepted"},
		{"splunk", 200, `{"text":"HEC queue is approaching its capacity limit","code":24}`, "accepted"},
		{"splunk", 200, `{"text":"HEC is healthy","code":17}`, "refused []"},
		{"splunk", 200, page, "down"},
		{"splunk", 200, foreign, "down"},
		{"splunk", 200, "", "down"},
		{"splunk", 400, `{"text":"Invalid data format","code":6,"invalid-event-number":1}`, "refused []"},
		{"splunk", 503, `{"text":"Server is busy","code":9}`, "down"},
		{"loki", 204, "", "accepted"},
		{"loki", 260, "", "down"},
		{"loki", 200, page, "down"},
		{"loki", 200, foreign, "down"},
		{"loki", 200, "{}", "accepted"},
		{"loki", 429, "ingestion rate limit exceeded", "down"},
		{"elasticsearch", 200, `{"errors":false}`, "accepted"},
		{"elasticsearch", 200, bulk(409, 201), "accepted"},
		{"elasticsearch", 200, bulk(201, 400), "refused [1]"},
		{"elasticsearch", 200, bulk(400, 400), "refused []"},
		{"elasticsearch", 200, bulk(201, 429), "down after 1"},
		{"elasticsearch", 200, bulk(400, 403), "down"},
		{"elasticsearch", 200, `{"errors":true,"items":[{"create":{"status":201}}]}`, "down"},
		{"elasticsearch", 200, `{"acknowledged":true}`, "down"},
		{"elasticsearch", 200, "", "down"},
		{"otlp", 200, "{}", "accepted"},
		{"otlp", 200, "", "accepted"},
		{"otlp", 200, `{"partialSuccess":{"rejectedLogRecords":"0","errorMessage":"a warning"}}`, "accepted"},
		{"otlp", 200, `{"partialSuccess":{"rejectedLogRecords":1}}`, "refused []"},
		{"otlp", 200, `{"partial_success":{"rejected_log_records":"2"}}`, "refused []"},
		{"otlp", 200, page, "down"},
		{"otlp", 200, foreign, "down"},
		{"otlp", 200, `{"partialSuccess":null,"newField":1}`, "accepted"},
	} {
		err := sendTwo(t, c.format, "", func(w http.ResponseWriter, _ *http.Request, _ string) {
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		})
		if got := outcomeOf(err); got != c.want {
			t.Errorf("%s answers %d %s: got %s (%v), want %s", c.format, c.status, c.body, got, err, c.want)
		}
	}
}

func TestASinksReasonIsOneShortLineWithoutCredentials(t *testing.T) {
	t.Parallel()
	err := sendTwo(t, "ndjson", "/?key=s3cret-key", func(w http.ResponseWriter, r *http.Request, _ string) {
		http.Error(w, "bad\n\x1b[2J"+r.Header.Get("Authorization")+" "+r.URL.RawQuery+strings.Repeat(" x", 5000), http.StatusForbidden)
	})
	if text := fmt.Sprint(err); !strings.HasPrefix(text, "the sink returned HTTP status 403: bad [2JSplunk *** key=*** x") || len(text) > 500 {
		t.Errorf("got %q", text)
	}
}

func TestSplunkIsAskedUntilItHasIndexed(t *testing.T) {
	t.Parallel()
	var asks atomic.Int32
	err := sendTwo(t, "splunk", "/hec/services/collector", func(w http.ResponseWriter, r *http.Request, body string) {
		switch {
		case r.Header.Get("X-Splunk-Request-Channel") == "":
			http.Error(w, `{"text":"Data channel is missing","code":10}`, http.StatusBadRequest)
		case r.URL.Path == "/hec/services/collector/ack" && body == `{"acks":[7]}`:
			_, _ = fmt.Fprintf(w, `{"acks":{"7":%t}}`, asks.Add(1) == 2)
		default:
			_, _ = io.WriteString(w, `{"text":"Success","code":0,"ackId":7}`)
		}
	})
	if err != nil || asks.Load() != 2 {
		t.Errorf("got %v after %d asks", err, asks.Load())
	}
}

func TestLokiGetsEntriesThatAreTooOldUnderThePresentTime(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	err := sendTwo(t, "loki", "", func(w http.ResponseWriter, _ *http.Request, body string) {
		requests.Add(1)
		if strings.Contains(body, `["1577836800500000000",`) {
			http.Error(w, "entry with timestamp 2020-01-01 ignored, reason: 'entry too far behind'", http.StatusBadRequest)
		}
	})
	if err != nil || requests.Load() != 2 {
		t.Errorf("got %v after %d requests", err, requests.Load())
	}
}

func TestTheURLNamesElasticsearchsIndex(t *testing.T) {
	t.Parallel()
	for path, want := range map[string]string{
		"/":                      `/authd-audit/_bulk {"create":{"_id":"a-1"}}`,
		"/logs/":                 `/logs/_bulk {"create":{"_id":"a-1"}}`,
		"/logs/_bulk?pipeline=p": `/logs/_bulk?pipeline=p {"create":{"_id":"a-1"}}`,
		"/_bulk":                 `/_bulk {"create":{"_index":"authd-audit","_id":"a-1"}}`,
	} {
		testutil.Must(t, sendTwo(t, "elasticsearch", path, func(w http.ResponseWriter, r *http.Request, body string) {
			testutil.Equal(t, path, r.RequestURI+" "+slices.Collect(strings.Lines(body))[0], want+"\n")
			_, _ = io.WriteString(w, `{"errors":false}`)
		}))
	}
}
