package proxy

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// spelling is a request as a client writes it.
type spelling struct{ method, host, path, credential string }

func (s spelling) overHTTP1(n *node) int {
	return n.do(s.method+" "+s.path, "Host: "+s.host, "Authorization: "+s.credential).StatusCode
}

func (s spelling) inAbsoluteForm(n *node) int {
	return n.do(s.method+" http://"+s.host+s.path, "Host: decoy.test", "Authorization: "+s.credential).StatusCode
}

func (s spelling) overHTTP2(n *node) int {
	return n.doHTTP2(":method", s.method, ":authority", s.host, ":path", s.path, "authorization", s.credential)
}

// doHTTP2 sends exactly these names and values, which no HTTP/2 client would check, and returns the
// status. A stream that is reset as malformed counts as 400.
func (n *node) doHTTP2(fields ...string) int {
	n.t.Helper()
	conn := n.dial().send(http2.ClientPreface)
	defer func() { _ = conn.Close() }()
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for field := range slices.Chunk(append([]string{":scheme", "http"}, fields...), 2) {
		testutil.Must(n.t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
	}
	framer := http2.NewFramer(conn, conn.reader)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	testutil.Must(n.t, framer.WriteSettings())
	testutil.Must(n.t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true}))
	for {
		frame, err := framer.ReadFrame()
		testutil.Must(n.t, err)
		switch frame := frame.(type) {
		case *http2.RSTStreamFrame:
			return http.StatusBadRequest
		case *http2.MetaHeadersFrame:
			status, err := strconv.Atoi(frame.PseudoValue("status"))
			testutil.Must(n.t, err)
			return status
		}
	}
}

func pick(random *rand.Rand, choices ...string) string { return choices[random.IntN(len(choices))] }

func changeCase(random *rand.Rand, text string) string {
	at := random.IntN(len(text))
	return text[:at] + pick(random, strings.ToUpper(text[at:]), strings.ToLower(text[at:]))
}

// respell returns a request that some common backend takes for s.
func (s spelling) respell(random *rand.Rand, finalSlash bool) spelling {
	s.method = changeCase(random, s.method)
	s.host = changeCase(random, s.host) + pick(random, "", "", "", "", ".", ":80", ".:8080", ":", "..", ":080")
	s.path = respellPath(random, s.path, finalSlash)
	token := strings.TrimPrefix(s.credential, "Bearer ")
	scheme, secret, _ := strings.Cut(pick(random, "Bearer "+token, "Token "+token, "Basic "+base64.StdEncoding.EncodeToString([]byte(token+":"))), " ")
	s.credential = pick(random, "", " ") + changeCase(random, scheme) + strings.Repeat(" ", 1+random.IntN(4)) + secret + pick(random, "", " ", "\t")
	return s
}

func respellPath(random *rand.Rand, path string, finalSlash bool) (respelled string) {
	// One request is for one kind of backend.
	backends := []struct{ separators, endings []string }{
		{[]string{"/", "//", "/./", "/x/../", "/%2e/", "/x/%2E%2e/"}, []string{""}},
		{[]string{"/", "%2F", "%2f/"}, []string{""}},
		{[]string{"/", "/", "/;x/", "/x/..;/"}, []string{"", "", ";", ";x=1", ";x%2Fy"}},
		{[]string{"/"}, []string{"", "%3Bx", "%3b"}},
		{[]string{"/", `\`, "%5C"}, []string{"", "", ".", "%20", ".%20."}},
		{[]string{"/"}, []string{"", "%09", "%C2%A0", "%00"}},
	}
	backend := backends[random.IntN(len(backends))]
	for segment := range strings.SplitSeq(path[1:], "/") {
		segment = changeCase(random, segment)
		if at := random.IntN(2 * len(segment)); at < len(segment) {
			segment = fmt.Sprintf("%s%%%02x%s", segment[:at], segment[at], segment[at+1:])
		}
		respelled += pick(random, backend.separators...) + segment + pick(random, backend.endings...)
	}
	if finalSlash {
		respelled += pick(random, backend.separators...) + pick(random, backend.endings...)
	}
	if respelled[0] != '/' {
		return "/" + respelled
	}
	return respelled
}

// treatment is what must not depend on a request's spelling.
type treatment struct {
	verdict string
	buckets []string
}

// treatmentOf returns the treatment of the request that send makes, and false if it got 400.
func (n *node) treatmentOf(send func(*node) int) (found treatment, understood bool) {
	if send(n) == http.StatusBadRequest {
		return found, false
	}
	testutil.Eventually(n.t, "the request to end", func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		i := slices.IndexFunc(n.records, func(r traffic.Record) bool { return r.Status != http.StatusBadRequest })
		if i < 0 {
			return false
		}
		r := n.records[i]
		n.records = nil
		found.verdict = fmt.Sprint(r.Status, " ", r.Route.Name, " ", r.Caller.Entity())
		for _, c := range r.Charges {
			found.buckets = append(found.buckets, c.Quota.Name+" "+c.Key.String())
		}
		return true
	})
	return found, true
}

// TestMain runs this with the fast lane and without it.
func TestNoRespellingChangesRouteCallerOrBucket(t *testing.T) {
	t.Parallel()
	stacked := func(name, fields string) string {
		return fmt.Sprintf("quota \"rate-limit\" %q {\nrate = 1000000\nstack = true\n%s\n}\n", name, fields)
	}
	n := start(t, ignoreCase+openRoute("ECHO")+
		guardedRoute("admin", `path_prefix = "/admin"`)+guardedRoute("report", `paths = ["/api/reports/[0-9]+"]`)+
		guardedRoute("host", `hosts = ["private.test"]`)+guardedRoute("delete", `methods = ["DELETE"]`)+
		stacked("login", "path = \"api/login\"\nmethods = [\"POST\"]")+stacked("search", `when = "path == '/api/search'"`)+
		stacked("token", `group_by = "header:Authorization"`)+stacked("host", `group_by = "header:Host"`)+`
		user "alice" { tokens = ["alice-token"] }
		rule "debug" {
			when   = "authenticated && (path startsWith '/debug/' || path == '/trace')"
			action = "deny"
		}`)
	const alice = "Bearer alice-token"
	requests := []spelling{
		{"GET", "app.test", "/admin/users", alice}, {"GET", "app.test", "/api/reports/7", alice}, {"GET", "private.test", "/index", alice},
		{"DELETE", "app.test", "/items/1", alice}, {"POST", "app.test", "/api/login", alice}, {"GET", "app.test", "/api/search", alice},
		{"GET", "app.test", "/debug/vars", alice}, {"GET", "app.test", "/trace", alice},
	}
	const rounds = 30
	for seed, request := range requests {
		want, _ := n.treatmentOf(request.overHTTP1)
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		compared := 0
		for round := range 2 * rounds {
			// A quota's condition sees a final slash.
			s := request.respell(random, round >= rounds && request.path != "/api/search")
			for front, send := range map[string]func(*node) int{"HTTP/1.1": s.overHTTP1, "absolute form": s.inAbsoluteForm, "HTTP/2": s.overHTTP2} {
				got, understood := n.treatmentOf(send)
				if !understood {
					continue
				}
				compared++
				if got.verdict != want.verdict || !slices.Equal(slices.Sorted(slices.Values(got.buckets)), slices.Sorted(slices.Values(want.buckets))) {
					t.Fatalf("seed %d, %s: %q gave %v, and %q gave %v", seed, front, s, got, request, want)
				}
			}
		}
		if compared < rounds/2 {
			t.Errorf("only %d respellings of %q were not refused", compared, request)
		}
	}
}
