package api_test

import (
	"bytes"
	"flag"
	"io"
	"maps"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/schema"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more than one for each core can run.
	_ = flag.Set("test.parallel", "8")
	os.Exit(m.Run())
}

// admin calls one node with a fixed set of headers.
type admin struct {
	*testing.T
	node   *apitest.Node
	header http.Header
	via    http.RoundTripper
}

func rootOf(t *testing.T, node *apitest.Node) admin {
	return admin{t, node, http.Header{"X-Vault-Token": {apitest.RootToken}}, retryingTransport{}}
}

// retryingTransport sends a call again while the answer says that the leader was lost.
// A machine that is short of CPU causes elections that a test does not expect.
type retryingTransport struct {
	// unsure, if set, counts the calls sent again that may have taken effect already.
	unsure *atomic.Int32
}

func (p retryingTransport) RoundTrip(request *http.Request) (answer *http.Response, err error) {
	var sent, got []byte
	if request.Body != nil {
		if sent, err = io.ReadAll(request.Body); err != nil {
			return nil, err
		}
	}
	for deadline := time.Now().Add(45 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		attempt := request.Clone(request.Context())
		if len(sent) > 0 {
			attempt.Body = io.NopCloser(bytes.NewReader(sent))
		}
		if answer, err = http.DefaultTransport.RoundTrip(attempt); err != nil || answer.StatusCode != http.StatusServiceUnavailable {
			return answer, err
		}
		got, err = io.ReadAll(answer.Body)
		_ = answer.Body.Close()
		answer.Body = io.NopCloser(bytes.NewReader(got))
		unsure := bytes.Contains(got, []byte(cluster.ErrUnknownOutcome.Error()))
		if unsure && p.unsure != nil {
			p.unsure.Add(1)
		}
		if (!unsure && !bytes.Contains(got, []byte(cluster.ErrNoQuorum.Error()))) || time.Now().After(deadline) {
			return answer, err
		}
	}
}

func (a admin) withoutRetries() admin {
	a.via = http.DefaultTransport
	return a
}

// start returns root on a new node that stands alone.
func start(t *testing.T) admin {
	t.Parallel()
	return rootOf(t, apitest.Start(t))
}

func (a admin) with(name, value string) admin {
	a.header = maps.Clone(a.header)
	a.header.Set(name, value)
	return a
}

func (a admin) as(token string) admin     { return a.with("X-Vault-Token", token) }
func (a admin) in(namespace string) admin { return a.with("X-Vault-Namespace", namespace) }

type response struct {
	*testing.T
	call   string
	status int
	header http.Header
	body   string
}

// call takes a path after /v1/, or a whole one.
func (a admin) call(method, path, body string) response {
	a.Helper()
	if !strings.HasPrefix(path, "/") {
		path = "/v1/" + path
	}
	r := response{T: a.T, call: method + " " + path}
	request, err := http.NewRequest(method, a.node.URL+path, strings.NewReader(body))
	if err != nil {
		a.Fatal(err)
	}
	request.Header = a.header
	answer, err := a.via.RoundTrip(request)
	if err != nil {
		a.Fatal(err)
	}
	defer func() { _ = answer.Body.Close() }()
	read, err := io.ReadAll(answer.Body)
	if err != nil {
		a.Fatal(err)
	}
	r.status = answer.StatusCode
	r.header = answer.Header
	r.body = string(read)
	if err := checkAgainstOpenAPI(request, r); err != nil {
		a.Errorf("%s: the answer %d does not fit the OpenAPI document: %.2000v", r.call, r.status, err)
	}
	return r
}

func (a admin) get(path string) response         { return a.call(http.MethodGet, path, "") }
func (a admin) list(path string) response        { return a.call("LIST", path, "") }
func (a admin) put(path, body string) response   { return a.call(http.MethodPut, path, body) }
func (a admin) patch(path, body string) response { return a.call(http.MethodPatch, path, body) }
func (a admin) delete(path string) response      { return a.call(http.MethodDelete, path, "") }

// mint returns a caller with a child of a's token.
func (a admin) mint(policy string) admin {
	a.Helper()
	return a.as(a.put("auth/token/create", `{"policies":["`+policy+`"]}`).is(200).field("auth.client_token"))
}

// is checks the status, and that the body holds each part.
func (r response) is(status int, parts ...string) response {
	r.Helper()
	if r.status != status {
		r.Fatalf("%s: got %d, want %d: %s", r.call, r.status, status, r.body)
	}
	for _, part := range parts {
		if !strings.Contains(r.body, part) {
			r.Fatalf("%s: %s is not in %s", r.call, part, r.body)
		}
	}
	return r
}

func (r response) lacks(parts ...string) response {
	r.Helper()
	for _, part := range parts {
		if strings.Contains(r.body, part) {
			r.Fatalf("%s: %s is in %s", r.call, part, r.body)
		}
	}
	return r
}

// field returns a scalar as plain text, and anything else as JSON.
func (r response) field(path string) string {
	r.Helper()
	value, err := schema.ParseJSON([]byte(r.body))
	if err != nil {
		r.Fatalf("%s: %v", r.call, err)
	}
	for step := range strings.SplitSeq(path, ".") {
		next, found := value.Get(step)
		if i, err := strconv.Atoi(step); err == nil && i < len(value.Items) {
			next = value.Items[i]
			found = true
		}
		value = next
		if !found {
			r.Fatalf("%s: no %s in %s", r.call, path, r.body)
		}
	}
	if value.Kind == schema.Text {
		return value.Text
	}
	encoded, _ := value.MarshalJSON()
	return string(encoded)
}

const missing = `{"errors":[]}`
