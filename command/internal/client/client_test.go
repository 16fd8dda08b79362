package client

import (
	"encoding/pem"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

func newClient(t *testing.T, config Config) *Client {
	t.Helper()
	c, err := New(config)
	testutil.Must(t, err)
	t.Cleanup(c.Close)
	return c
}

func serve(t *testing.T, handler http.HandlerFunc) (address string) {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func parse(t *testing.T, text string) schema.Value {
	t.Helper()
	value, err := schema.ParseJSON([]byte(text))
	testutil.Must(t, err)
	return value
}

func wantError(t *testing.T, err error, status int, text string) *Error {
	t.Helper()
	var failure *Error
	if !errors.As(err, &failure) || failure.Status != status || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an Error with status %d and %q", err, status, text)
	}
	return failure
}

func TestWritesAndReadsANode(t *testing.T) {
	t.Parallel()
	node := apitest.Start(t)
	root := newClient(t, Config{Address: strings.TrimPrefix(node.URL, "http://"), Token: apitest.RootToken + "\r\n"})
	_, err := root.Put(t.Context(), "sys/namespaces/acme", schema.Value{})
	testutil.Must(t, err)

	acme := newClient(t, Config{Address: node.URL + "/", Token: apitest.RootToken, Namespace: "acme"})
	written, err := acme.Put(t.Context(), "sys/quotas/rate-limit/q", parse(t, `{"rate":5,"path":"api/"}`))
	testutil.Must(t, err)
	if written.Body.Kind != schema.Null {
		t.Errorf("a 204 has the body %v", written.Body)
	}

	read, err := root.Get(t.Context(), "sys/quotas/rate-limit/q", url.Values{"check": {"true"}})
	testutil.Must(t, err)
	quota, err := Decode[struct{ Rate int }](read)
	testutil.Must(t, err)
	if quota.Rate != 5 || read.Text("path") != "acme/api/" || len(read.Warnings) != 1 {
		t.Errorf("got rate %d, path %q and warnings %q", quota.Rate, read.Text("path"), read.Warnings)
	}

	health, err := root.Get(t.Context(), "sys/health", nil)
	testutil.Must(t, err)
	if id := health.Text("node_id"); id != "n1" {
		t.Errorf("an answer with no envelope has node_id %q", id)
	}
	created, err := root.Put(t.Context(), "auth/token/create", schema.Value{})
	testutil.Must(t, err)
	if token := created.Text("client_token"); !strings.HasPrefix(token, "authd_admin_") {
		t.Errorf("an answer with auth has client_token %q", token)
	}
}

func TestANodesErrors(t *testing.T) {
	t.Parallel()
	node := apitest.Start(t)
	root := newClient(t, Config{Address: node.URL, Token: apitest.RootToken})

	_, err := root.Get(t.Context(), "sys/users/nobody", nil)
	if !IsMissing(wantError(t, err, 404, "HTTP 404 Not Found")) {
		t.Error("an absent user is not reported as missing")
	}
	_, err = root.Get(t.Context(), "sys/typo", nil)
	if IsMissing(wantError(t, err, 404, "unsupported path (HTTP 404)")) {
		t.Error("an unknown route is reported as a missing object")
	}

	_, err = root.Put(t.Context(), "sys/apply", parse(t, `{"objects":{"route":[{"name":"r","backend":"gone"}]}}`))
	rejected := wantError(t, err, 400, `"gone" does not exist`)
	if rejected.Object != (policy.Ref{Kind: policy.KindRoute, Name: "r"}) || !slices.Equal(rejected.Field, []string{"backend"}) {
		t.Errorf("the error is located at %v, %q", rejected.Object, rejected.Field)
	}

	_, err = newClient(t, Config{Address: node.URL}).Get(t.Context(), "sys/export", nil)
	_ = wantError(t, err, 403, "set AUTHD_TOKEN")
	_, err = newClient(t, Config{Address: node.URL, Token: "wrong"}).Get(t.Context(), "sys/export", nil)
	_ = wantError(t, err, 403, "permission denied (HTTP 403)")
}

func TestStaleAppliesOnlyToReads(t *testing.T) {
	t.Parallel()
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, `{"uri":"`+r.RequestURI+`"}`)
	})
	c := newClient(t, Config{Address: address + "/prefix", Stale: true})
	query := url.Values{"list": {"true"}}
	for method, want := range map[string]string{
		http.MethodGet: "/prefix/v1/a%20b?list=true&stale=true",
		http.MethodPut: "/prefix/v1/a%20b?list=true",
	} {
		answer, err := c.Do(t.Context(), Request{Method: method, Path: "a b", Query: query})
		testutil.Must(t, err)
		if got := answer.Text("uri"); got != want {
			t.Errorf("%s: got %s, want %s", method, got, want)
		}
	}
	if query.Has("stale") {
		t.Error("the caller's query was changed")
	}
}

func TestARedirectIsNotFollowed(t *testing.T) {
	t.Parallel()
	var followed atomic.Bool
	elsewhere := serve(t, func(http.ResponseWriter, *http.Request) { followed.Store(true) })
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, elsewhere, http.StatusTemporaryRedirect)
	})
	_, err := newClient(t, Config{Address: address, Token: "secret"}).Get(t.Context(), "sys/health", nil)
	_ = wantError(t, err, 307, "did not answer as the admin API does")
	if followed.Load() {
		t.Error("the token was sent to the redirect's target")
	}
}

func TestAServerThatIsNotANode(t *testing.T) {
	t.Parallel()
	page := serve(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") })
	_, err := newClient(t, Config{Address: page}).Get(t.Context(), "sys/health", nil)
	_ = wantError(t, err, 0, "is not the admin API's")

	_, err = newClient(t, Config{Address: serve(t, http.NotFound)}).Get(t.Context(), "sys/health", nil)
	if IsMissing(wantError(t, err, 404, "check its port")) {
		t.Error("another server's 404 is reported as a missing object")
	}

	aborting := serve(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	_, err = newClient(t, Config{Address: strings.Replace(aborting, "://", "://me:hunter2@", 1)}).Get(t.Context(), "sys/health", nil)
	if strings.Contains(wantError(t, err, 0, "no answer from").Error(), "hunter2") {
		t.Errorf("the error shows the address's password: %v", err)
	}
}

func TestTLSIsVerified(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(server.Close)
	caFile := filepath.Join(t.TempDir(), "ca.pem")
	testutil.Must(t, os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))

	_, err := newClient(t, Config{Address: server.URL, CAFile: caFile}).Get(t.Context(), "sys/health", nil)
	testutil.Must(t, err)
	_, err = newClient(t, Config{Address: server.URL}).Get(t.Context(), "sys/health", nil)
	_ = wantError(t, err, 0, "failed to verify certificate")
	_, err = newClient(t, Config{Address: server.URL, CAFile: caFile, ServerName: "other.test"}).Get(t.Context(), "sys/health", nil)
	_ = wantError(t, err, 0, "not other.test")
}

func TestNewRejectsABadConfig(t *testing.T) {
	t.Parallel()
	for config, want := range map[Config]string{
		{Address: "ftp://localhost"}:                                             "not an HTTP URL",
		{Address: "http://"}:                                                     "not an HTTP URL",
		{Address: "localhost", Token: "a\nb"}:                                    "control character",
		{Address: "localhost", Namespace: "a\x00"}:                               "control character",
		{Address: "localhost", CAFile: filepath.Join(t.TempDir(), "absent.pem")}: "absent.pem",
	} {
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", config, err, want)
		}
	}
}
