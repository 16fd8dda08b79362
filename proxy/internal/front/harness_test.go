package front_test

import (
	"context"
	"io"
	"net/http"
	"path"
	"reflect"
	"runtime"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/front"
	"github.com/authd-proxy/authd/proxy/internal/listen"
)

// fronts lists every front. Each test runs against all of them.
var fronts = []frontCase{
	{name: "net/http HTTP/1.1", protoMajor: 1, writerPackage: "http"},
	{name: "net/http HTTP/2", protoMajor: 2, writerPackage: "http"},
	{name: "fast lane", protoMajor: 1, writerPackage: "fastlane", fastLane: true},
}

// frontCase says how to make a listener use a front.
type frontCase struct {
	name       string
	protoMajor int
	fastLane   bool
	// writerPackage declares the front's ResponseWriter. It shows that the request was not handed to another front.
	writerPackage string
}

// session is a real listener that uses one front, and an HTTP client that speaks to it.
type session struct {
	*testing.T
	frontCase
	sendTimeout time.Duration
	url         string
	client      *http.Client
}

func forEachFront(t *testing.T, test func(*session)) {
	t.Parallel()
	for _, c := range fronts {
		t.Run(c.name, func(t *testing.T) {
			if c.fastLane && runtime.GOOS != "linux" {
				t.Skip("the fast lane needs Linux")
			}
			t.Parallel()
			test(&session{T: t, frontCase: c, sendTimeout: testutil.Timeout})
		})
	}
}

// serve starts the listener, with handle in the place of the pipeline.
func (s *session) serve(handle func(*front.Client, *http.Request)) {
	listeners := listen.New(listen.Config{
		FastLane: s.fastLane,
		Logger:   hclog.NewNullLogger(),
		Request: func(w http.ResponseWriter, r *http.Request, _ *settings.Listener) {
			// A front may leave upgrades to net/http.
			if r.Header["Upgrade"] == nil {
				testutil.Equal(s, "the writer's package", path.Base(reflect.TypeOf(w).Elem().PkgPath()), s.writerPackage)
			}
			testutil.Equal(s, "the major version", r.ProtoMajor, s.protoMajor)
			client := front.NewClient(w, r, s.sendTimeout)
			handle(&client, r)
		},
	})
	testutil.Must(s, listeners.Apply([]settings.Listener{{Name: "main", Address: "127.0.0.1:0"}}))
	s.url = "http://" + listeners.Sockets()["main"].Addr().String()

	protocols := new(http.Protocols)
	protocols.SetHTTP1(s.protoMajor == 1)
	protocols.SetUnencryptedHTTP2(s.protoMajor == 2)
	s.client = &http.Client{Transport: &http.Transport{Protocols: protocols}}
	s.Cleanup(func() {
		s.client.CloseIdleConnections()
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		listeners.Shutdown(ended)
	})
}

func (s *session) newRequest(method string, body io.Reader) *http.Request {
	ctx, cancel := context.WithTimeout(s.Context(), testutil.Timeout)
	s.Cleanup(cancel)
	r, err := http.NewRequestWithContext(ctx, method, s.url, body)
	testutil.Must(s, err)
	return r
}

// newUpload returns a POST of length bytes, and the writer through which the test sends them.
func (s *session) newUpload(length int64) (*http.Request, io.WriteCloser) {
	reader, writer := io.Pipe()
	r := s.newRequest(http.MethodPost, reader)
	// The HTTP/2 client cannot time out while it is blocked reading the body.
	context.AfterFunc(r.Context(), func() { _ = writer.Close() })
	r.ContentLength = length
	return r, writer
}

// do returns once the response's head has arrived.
func (s *session) do(r *http.Request) *http.Response {
	s.Helper()
	response, err := s.client.Do(r)
	testutil.Must(s, err)
	s.Cleanup(func() { _ = response.Body.Close() })
	return response
}

func (s *session) get() *http.Response {
	s.Helper()
	return s.do(s.newRequest(http.MethodGet, nil))
}

func (s *session) readAll(from io.Reader) string {
	s.Helper()
	all, err := io.ReadAll(from)
	testutil.Must(s, err)
	return string(all)
}

// expect reads exactly the bytes of want.
func (s *session) expect(from io.Reader, want string) {
	s.Helper()
	testutil.Equal(s, "the next part", s.readAll(io.LimitReader(from, int64(len(want)))), want)
}

func receive[T any](s *session, what string, from <-chan T) (value T) {
	s.Helper()
	select {
	case value = <-from:
	case <-time.After(testutil.Timeout):
		s.Fatalf("timed out waiting for %s", what)
	}
	return value
}
