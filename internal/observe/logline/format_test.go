package logline

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func sample() *record {
	return &record{
		View: &policy.View{}, Listener: "public", RequestID: "id1", Address: netip.MustParseAddr("192.0.2.1"),
		Request: &http.Request{Method: http.MethodGet, Host: "a.test", Proto: "HTTP/1.1", URL: &url.URL{Path: "/a b", RawQuery: "q=1"}, Header: http.Header{}},
		Caller:  traffic.NewCaller("corp", "ann lee"), Namespace: "acme", Route: &policy.Route{Name: "api", Backend: "pool"},
		DecidedBy: &quota.Charge{Quota: &quota.Definition{Name: "gold"}}, Server: "10.0.0.1:80", Attempts: 2,
		Status: 429, Ending: traffic.RateLimited, BytesIn: 3, BytesOut: 4, ResponseHeader: http.Header{"Etag": {`"x"`, "y"}},
		Start: time.Date(2030, 1, 2, 3, 4, 5, 6e6, time.UTC), Queue: 5 * time.Microsecond, Connect: 1200 * time.Microsecond, Total: 2 * time.Second,
		SecretArguments: []string{"k"}, SecretHeaders: []string{"X-Partner"},
	}
}

func lineOf(t *testing.T, template string, r *record) string {
	t.Helper()
	f, err := Parse(template)
	if err != nil {
		t.Fatal(err)
	}
	return string(f.Append(nil, r))
}

func TestSpelling(t *testing.T) {
	got := string(JSON([]policy.HeaderName{"Referer", "Host", "Referer"}, []policy.HeaderName{"Etag"}).Append(nil, sample()))
	want := `{"time":"2030-01-02T03:04:05.006Z","request_id":"id1","listener":"public","address":"192.0.2.1","user":"corp:ann lee","namespace":"acme",` +
		`"method":"GET","host":"a.test","path":"/a%20b","query":"q=1","protocol":"HTTP/1.1","status":429,"ending":"rate_limited","route":"api","rule":"",` +
		`"quota":"gold","backend":"pool","server":"10.0.0.1:80","attempts":2,"bytes_in":3,"bytes_out":4,"queue_ms":0.005,"connect_ms":1.200,` +
		`"response_ms":0.000,"total_ms":2000.000,"auth_error":"","token_name":"","shadow_refused":[],"cost":0,"trace_id":"","request_headers":{"Host":"a.test","Referer":""},"response_headers":{"Etag":"\"x\", y"}}` + "\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	got = lineOf(t, `{{user}} "{{ user }}" [{{time_clf}}] {{uri}} {{rule}} "{{response_header:etag}}" {{{{x}}`, sample())
	want = `corp:ann\x20lee "corp:ann lee" [02/Jan/2030:03:04:05 +0000] /a%20b?q=1 - "\x22x\x22, y" {{x}}` + "\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	for _, template := range []string{"{{stauts}}", "{{status", "{{header:}}", "{{header:a b}}", "a\nb"} {
		if _, err := Parse(template); err == nil {
			t.Errorf("%q was accepted", template)
		}
	}
}

func TestShadowRefusedIsAList(t *testing.T) {
	r := sample()
	testutil.Equal(t, "none", lineOf(t, "{{shadow_refused}}", r), "-\n")
	r.ShadowRefused = []string{"trial", "é"}
	testutil.Equal(t, "two", lineOf(t, "{{shadow_refused}}", r), `trial,\xC3\xA9`+"\n")
	if line := string(JSON(nil, nil).Append(nil, r)); !strings.Contains(line, `"shadow_refused":["trial","\u00e9"]`) {
		t.Errorf("got %s", line)
	}
}

func TestCredentialsAreMasked(t *testing.T) {
	r := sample()
	r.Request.URL = &url.URL{Path: "/a;jsessionid=S", RawQuery: "k=S&api%5Fkey=S&Code=S&next=%2Fb%3Ftoken%3DS&back=/c?d=1&q=1"}
	r.Request.Header = http.Header{"Authorization": {"S"}, "X-Partner": {"S"}, "Referer": {"https://u:S@a.test/b?k=S&q=1#access_token=S"}}
	r.ResponseHeader = http.Header{"Set-Cookie": {"a=S"}}
	const template = "{{uri}} {{header:authorization}} {{header:x-partner}} {{header:referer}} {{response_header:set-cookie}}"
	want := "/a;jsessionid=***?k=***&api%5Fkey=***&Code=***&next=***&back=/c?d=1&q=1 *** *** https://***@a.test/b?k=***&q=1#access_token=*** ***\n"
	if got := lineOf(t, template, r); got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	r.View = nil
	r.SecretArguments = nil
	r.SecretHeaders = nil
	if got := lineOf(t, template, r); strings.Contains(got, "S") {
		t.Errorf("with no policy yet, got %s", got)
	}
}

func FuzzClientTextForgesNothing(f *testing.F) {
	for _, seed := range []string{"", "a\r\nb", `","status":200,"x":"`, "\x1b[2J\u2028\x85\xff😀", `a b\`, strings.Repeat("é", 3000)} {
		f.Add(seed)
	}
	asJSON := JSON([]policy.HeaderName{"X"}, nil)
	f.Fuzz(func(t *testing.T, sent string) {
		r := sample()
		r.Caller = traffic.NewCaller("", sent)
		r.Request.Host = sent
		r.Request.URL = &url.URL{Path: sent, RawQuery: sent}
		r.Request.Header["X"] = []string{sent}
		object := string(asJSON.Append(nil, r))
		text := lineOf(t, `{{user}} {{host}} {{uri}} "{{header:x}}`, r)
		for _, line := range []string{object, text} {
			if strings.IndexFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) != len(line)-1 {
				t.Fatalf("%q is not one line of ASCII", line)
			}
		}
		var decoded struct {
			Status int
			Host   string
		}
		if err := json.Unmarshal([]byte(object), &decoded); err != nil || decoded.Status != 429 || decoded.Host != string([]rune(sent[:min(len(sent), maxValueSize)])) {
			t.Fatalf("%s gave %+v, %v", object, decoded, err)
		}
		if parts := strings.Split(text, `"`); len(parts) != 2 || strings.Count(parts[0], " ") != 3 {
			t.Fatalf("%q has gained a field", text)
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{`"{{method}} {{uri}}"`, "{{{{{{header:a}}}}", "{{"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, template string) {
		if format, err := Parse(template); err == nil && strings.Count(string(format.Append(nil, sample())), "\n") != 1 {
			t.Fatalf("%q does not make one line", template)
		}
	})
}
