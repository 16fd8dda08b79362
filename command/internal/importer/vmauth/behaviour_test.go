package vmauth

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/limiter/limitertest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy"
)

func convert(t testing.TB, text string, args ...string) (Result, error) {
	t.Helper()
	var flags Flags
	set := flag.NewFlagSet("", flag.ContinueOnError)
	flags.Declare(set)
	testutil.Must(t, set.Parse(args))
	return Import("auth.yml", []byte(text), &flags)
}

// load reads what an import printed, as a server would.
func load(t testing.TB, hcl []byte, sealer *policy.Sealer) *policy.State {
	t.Helper()
	files, err := config.Parse("policy.hcl", hcl)
	if err != nil {
		t.Fatalf("%v\n%s", err, hcl)
	}
	objects, err := files.Objects(sealer)
	testutil.Must(t, err)
	var command policy.Command
	for _, object := range objects {
		command.Changes = append(command.Changes, policy.Put(object))
	}
	state, result := policy.NewState().Apply(command)
	if result.Err != nil {
		t.Fatalf("%v\n%s", result.Err, hcl)
	}
	return state
}

// gateway is a proxy that serves an imported file, in which BACKEND_A and BACKEND_B stand for two servers.
type gateway struct {
	t        *testing.T
	address  string
	replacer *strings.Replacer
}

// arrival is a request as a backend saw it.
type arrival struct {
	Backend, Target string
	Header          http.Header
}

func echoServer(t *testing.T, name string) *httptest.Server {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Server", "echo")
		w.Header().Set("X-Echo", "1")
		if r.Header.Get("X-Fail") == name {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		r.Header.Set("Host", r.Host)
		_ = json.NewEncoder(w).Encode(arrival{name, r.RequestURI, r.Header})
	}))
	t.Cleanup(server.Close)
	return server
}

func serve(t *testing.T, text string, args ...string) *gateway {
	t.Helper()
	a := echoServer(t, "A")
	b := echoServer(t, "B")
	g := &gateway{t: t, replacer: strings.NewReplacer("BACKEND_A", a.URL, "BACKEND_B", b.URL, "HOSTPORT_A", a.Listener.Addr().String())}
	result, err := convert(t, g.replacer.Replace(text), args...)
	testutil.Must(t, err)
	accounts := limitertest.Alone(nil)
	t.Cleanup(accounts.Close)
	p := proxy.New(proxy.Config{Limiter: accounts, FastLane: true})
	view := policy.Compile(load(t, result.HCL, policy.NewSealer([]byte("salt"))), nil)
	accounts.SetQuotas(view.Quotas, 1)
	p.Update(view)
	testutil.Must(t, p.Listen([]settings.Listener{{Name: "main", Address: "127.0.0.1:0"}}))
	t.Cleanup(func() { testutil.Must(t, p.Shutdown(context.Background())) })
	g.address = p.Addresses()["main"]
	return g
}

// send writes the request's bytes as they are given.
func (g *gateway) send(method, target string, headers map[string]string) (*http.Response, arrival) {
	g.t.Helper()
	conn, err := net.Dial("tcp", g.address)
	testutil.Must(g.t, err)
	defer func() { _ = conn.Close() }()
	testutil.Must(g.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	head := fmt.Sprintf("%s %s HTTP/1.1\r\n", method, target)
	if headers["Host"] == "" {
		head += "Host: gateway.test\r\n"
	}
	for name, value := range headers {
		head += name + ": " + value + "\r\n"
	}
	_, err = conn.Write([]byte(head + "\r\n"))
	testutil.Must(g.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testutil.Must(g.t, err)
	var seen arrival
	_ = json.NewDecoder(response.Body).Decode(&seen) // authd's own answers leave it empty
	return response, seen
}

// recorded is what vmauth was seen to do. A quirk is a fault of its own.
type recorded struct {
	Name, Config, Quirk string
	Request             struct {
		Method, Target string
		Headers        map[string]string
	}
	Expect struct {
		Status          int
		Backend, Target string
		Headers         map[string]string
		ResponseHeaders map[string]string `json:"response_headers"`
	}
}

func sameTarget(a, b string) bool {
	first, firstErr := url.ParseRequestURI(a)
	second, secondErr := url.ParseRequestURI(b)
	return a == b || (firstErr == nil && secondErr == nil && first.EscapedPath() == second.EscapedPath() && reflect.DeepEqual(first.Query(), second.Query()))
}

func TestRecordedAnswers(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("testdata/recorded.json")
	testutil.Must(t, err)
	var cases []recorded
	testutil.Must(t, json.Unmarshal(data, &cases))
	gateways := map[string]*gateway{}
	compared := 0
	for _, c := range cases {
		if c.Quirk != "" {
			continue
		}
		compared++
		if gateways[c.Config] == nil {
			gateways[c.Config] = serve(t, c.Config)
		}
		g := gateways[c.Config]
		response, seen := g.send(c.Request.Method, c.Request.Target, c.Request.Headers)
		if response.StatusCode != c.Expect.Status || seen.Backend != c.Expect.Backend || !sameTarget(seen.Target, c.Expect.Target) {
			t.Errorf("%s: got %d from %q for %q, want %+v", c.Name, response.StatusCode, seen.Backend, seen.Target, c.Expect)
		}
		compare := func(got http.Header, want map[string]string) {
			for name, value := range want {
				if strings.Join(got.Values(name), " | ") != g.replacer.Replace(value) {
					t.Errorf("%s: %s is %q, want %q", c.Name, name, got.Values(name), value)
				}
			}
		}
		compare(seen.Header, c.Expect.Headers)
		compare(response.Header, c.Expect.ResponseHeaders)
	}
	if compared < 40 {
		t.Errorf("only %d cases were compared", compared)
	}
}

// expect checks an outcome: a status, or a backend and its target. Each header is
// a line to send or, after "> ", one that must arrive.
func (g *gateway) expect(line, want string, headers ...string) {
	g.t.Helper()
	sent := map[string]string{}
	arriving := map[string]string{}
	for _, header := range headers {
		header, arrives := strings.CutPrefix(header, "> ")
		name, value, _ := strings.Cut(header, ":")
		map[bool]map[string]string{false: sent, true: arriving}[arrives][name] = strings.TrimSpace(value)
	}
	method, target, _ := strings.Cut(line, " ")
	response, seen := g.send(method, target, sent)
	got := seen.Backend + " " + seen.Target
	if response.StatusCode != http.StatusOK {
		got = fmt.Sprint(response.StatusCode)
	}
	if got != want {
		g.t.Errorf("%s with %q gave %s, want %s", line, headers, got, want)
	}
	for name, value := range arriving {
		if seen.Header.Get(name) != value {
			g.t.Errorf("%s with %q delivered %s: %s", line, headers, name, seen.Header.Get(name))
		}
	}
}

func basic(pair string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(pair))
}

func TestWrongCredentialsFallThrough(t *testing.T) {
	t.Parallel()
	g := serve(t, `
users:
- {username: "DOMAIN\\some one", password: 0123, url_prefix: BACKEND_A/one}
- {auth_token: Bearer whole, url_prefix: BACKEND_A/whole}
unauthorized_user:
  url_map:
  - {src_paths: [/public], url_prefix: BACKEND_B}
`)
	g.expect("GET /public", "A /one/public", basic(`DOMAIN\some one:0123`))
	g.expect("GET /public", "A /whole/public", "Authorization: Token whole")
	for _, wrong := range []string{basic(`DOMAIN\some one:83`), basic("whole:"), "Authorization: Bearer no", "Authorization: Odd", "X-Api-Key: the backend's"} {
		g.expect("GET /public", "B /public", wrong, "> "+wrong)
		g.expect("GET /private", "401", wrong)
	}
	g.expect("GET /public", "B /public", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "> X-Forwarded-For: 192.0.2.1, 127.0.0.1", "> X-Forwarded-Proto: https")
	serve(t, "").expect("GET /", "401")
}

func TestEntriesKeepTheirOrderAndMeaning(t *testing.T) {
	t.Parallel()
	const entries = `
  headers: ["X-Level: caller", "X-Text: {{not}} ${filled} %{ in"]
  keep_original_host: yes
  drop_src_path_prefix_parts: 1
  url_map:
  - {src_paths: ["/a/.*"], url_prefix: BACKEND_A/1}
  - {src_paths: [/a/b], src_hosts: [x.test], src_headers: ["X-A: 1"], url_prefix: BACKEND_A/2}
  - {src_headers: ["x-a: ~1", "X-B: 2", "X-A: 3"], url_prefix: BACKEND_A/3, headers: ["x-level: entry", "Host: inner.test"]}
  - {src_query_args: ["k=a=b", "k=~[0-9]+", "e="], url_prefix: BACKEND_A/4, drop_src_path_prefix_parts: 0}
  - {src_paths: [""], url_prefix: BACKEND_A/5}
  default_url: [BACKEND_B/lost]
`
	for _, caller := range []string{"unauthorized_user:", "users:\n- bearer_token: t"} {
		g := serve(t, caller+entries)
		token := "Authorization: Bearer t"
		g.expect("GET /a/b", "A /1/b", token, "Host: x.test", "X-A: 1", "> Host: x.test", "> X-Level: caller", "> X-Text: {{not}} ${filled} %{ in")
		for _, header := range []string{"X-A: ~1", "X-B: 2", "X-A: 3"} {
			g.expect("GET /x/y", "A /3/y", token, header, "> X-Level: entry", "> Host: inner.test")
		}
		for _, query := range []string{"k=a%3Db", "k=12", "e="} {
			g.expect("GET /x/y?"+query, "A /4/x/y?"+query, token)
		}
		g.expect("GET /", "A /5", token)
		g.expect("GET /x/y?k=1a", "B /lost?request_path=%2Fx%2Fy%3Fk%3D1a", token, "X-A: 1")
	}
}

func TestFlagsAndRetries(t *testing.T) {
	t.Parallel()
	g := serve(t, `
users:
- bearer_token: t
  url_map:
  - {src_paths: [/never], url_prefix: [BACKEND_A, BACKEND_B], retry_status_codes: []}
  - {src_paths: [/merge], url_prefix: "BACKEND_A?tag=1&org=1", merge_query_args: []}
  url_prefix: [BACKEND_A, BACKEND_B]
`, "-httpAuthHeader=X-Other,X-Ticket", "-retryStatusCodes=503", "-loadBalancingPolicy=first_available", "-mergeQueryArgs=tag", "-removeXFFHTTPHeaderValue")
	const ticket = "X-Ticket: Bearer t"
	g.expect("GET /", "401", "Authorization: Bearer t")
	g.expect("GET /x", "A /x", ticket, "X-Forwarded-For: 192.0.2.1", "> X-Forwarded-For: 127.0.0.1", "> "+ticket)
	g.expect("GET /x", "A /x", ticket)
	g.expect("GET /merge?tag=2&org=2", "A /merge?tag=1&org=1&tag=2", ticket)
	g.expect("GET /never", "503", ticket, "X-Fail: A")
	g.expect("POST /x", "B /x", ticket, "X-Fail: A")
}

func TestIPFilters(t *testing.T) {
	t.Parallel()
	g := serve(t, `
users:
- {bearer_token: far, url_prefix: BACKEND_A, ip_filters: {allow_list: [192.0.2.1]}}
unauthorized_user:
  ip_filters: {allow_list: [127.0.0.0/24, 192.0.2.0/24]}
  url_prefix: BACKEND_A
  url_map:
  - {src_paths: [/denied], url_prefix: BACKEND_A, ip_filters: {deny_list: [127.0.0.1]}}
  - {src_paths: [/narrow], url_prefix: BACKEND_A, ip_filters: {allow_list: [192.0.2.7]}}
  - {src_paths: [/wide], url_prefix: BACKEND_A, ip_filters: {allow_list: [127.0.0.0/8]}}
`)
	g.expect("GET /", "403", "Authorization: Bearer far")
	for path, want := range map[string]string{"/": "A /", "/denied": "403", "/narrow": "403", "/wide": "A /wide"} {
		g.expect("GET "+path, want)
	}
	serve(t, "unauthorized_user: {url_prefix: BACKEND_A}\nip_filters: {deny_list: [127.0.0.0/8]}").expect("GET /", "403")
}

func TestEdgesOfPathsAndHeaders(t *testing.T) {
	t.Parallel()
	g := serve(t, `
unauthorized_user:
  url_map:
  - {src_paths: ["/a|/b", "(?i)/Case/.*", "^/anchored$", "/sp ace"], url_prefix: BACKEND_A/1}
  - {src_paths: ["/drop/.*"], url_prefix: "BACKEND_A/2/?l=a=b&m[]=1", drop_src_path_prefix_parts: 1}
  url_prefix: BACKEND_B
`)
	for target, want := range map[string]string{
		"/b": "A /1/b", "/a/b": "B /a/b", "/CASE/": "A /1/CASE/", "/anchored": "A /1/anchored", "/sp%20ace": "A /1/sp%20ace",
		"/a/": "B /a/", "/a/.": "A /1/a", "/a/x/..": "A /1/a", "/a/x/../": "B /a/",
		"/drop/x?m%5B%5D=2&l&z=1": "A /2/x?l=a=b&m[]=1&z=1",
	} {
		g.expect("GET "+target, want, "TE: trailers", "> Te:")
	}
}

func TestDenyPaths(t *testing.T) {
	t.Parallel()
	g := serve(t, `
users:
- bearer_token: t
  url_map:
  - {src_paths: [/select/.*], deny_paths: ["/select/[^/]+/active", /other], url_prefix: BACKEND_A}
  url_prefix: BACKEND_B
unauthorized_user:
  url_map:
  - {src_paths: [/.*], deny_paths: [/admin/.*], url_prefix: BACKEND_A}
`)
	for path, want := range map[string]string{
		"/select/0/query": "A /select/0/query", "/select/0/active": "403", "/select/0/active/x": "A /select/0/active/x", "/other": "B /other",
	} {
		g.expect("GET "+path, want, "Authorization: Bearer t")
	}
	g.expect("GET /admin/x", "403")
	g.expect("GET /x/admin/x", "A /x/admin/x")
}
