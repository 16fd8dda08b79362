package audit

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

type testLog struct {
	*Log
	t      *testing.T
	sent   int
	board  *health.Board
	logged *received
}

func devicesIn(t *testing.T, hcl string, args ...any) []settings.AuditDevice {
	t.Helper()
	files, err := config.Parse("audit.hcl", fmt.Appendf(nil, hcl, args...))
	if err != nil {
		t.Fatal(err)
	}
	return files.Settings.Audit
}

func openLog(t *testing.T, dir, hcl string, args ...any) *testLog {
	t.Helper()
	logged := new(received)
	l := &testLog{Log: New("n1", hclog.New(&hclog.LoggerOptions{Output: logged})), t: t, board: health.NewBoard(nil), logged: logged}
	l.ReportTo(l.board)
	testutil.Must(t, l.Open(dir, new(encryption.Keyring), func() []byte { return []byte("the cluster's secret") }))
	l.reload(hcl, args...)
	t.Cleanup(l.Close)
	return l
}

func (l *testLog) reload(hcl string, args ...any) {
	l.t.Helper()
	commit, err := l.Prepare(devicesIn(l.t, hcl, args...))
	testutil.Must(l.t, err)
	testutil.Must(l.t, commit())
}

func failedLogin(target string) *traffic.Record {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	return &traffic.Record{Request: r, Path: r.URL.Path, AuthFailed: true, Status: http.StatusUnauthorized}
}

// emit records count entries, whose paths count up from "1".
func (l *testLog) emit(count int) {
	for range count {
		l.sent++
		l.Observe(failedLogin(fmt.Sprint("/", l.sent)))
	}
}

func (l *testLog) await(what string, done func(DeviceStats) bool) {
	l.t.Helper()
	testutil.Eventually(l.t, what, func() bool { return done(l.Stats()[0]) })
}

func (l *testLog) awaitShipped() {
	l.t.Helper()
	l.await("all is shipped", func(s DeviceStats) bool { return s.Backlog == 0 })
}

func (l *testLog) verify(texts ...string) *Verifier {
	l.t.Helper()
	return l.verifyWith(func(*Verifier) {}, texts...)
}

func (l *testLog) verifyWith(configure func(*Verifier), texts ...string) *Verifier {
	l.t.Helper()
	v, err := NewVerifier(l.ChainKeys())
	testutil.Must(l.t, err)
	configure(v)
	for _, text := range texts {
		testutil.Must(l.t, v.Read("log", strings.NewReader(text)))
	}
	return v
}

func (l *testLog) wantIntact(entries int, texts ...string) {
	l.t.Helper()
	if v := l.verify(texts...); v.FaultCount > 0 || v.Entries != entries || v.Repeats > 0 {
		l.t.Errorf("got %d entries, %d repeats and the faults %q, want %d entries", v.Entries, v.Repeats, v.Faults, entries)
	}
}

// pathsIn names each entry by its path or, if it has none, by its type.
func pathsIn(t *testing.T, text string) string {
	t.Helper()
	var paths []string
	for line := range strings.Lines(text) {
		var e entry
		testutil.Must(t, json.Unmarshal([]byte(line), &e))
		if e.Request != nil {
			e.Type = e.Request.Path
		}
		paths = append(paths, e.Type)
	}
	return strings.Join(paths, " ")
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	return string(data)
}

// received is what a sink has been sent.
type received struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (r *received) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.Write(p)
}

func (r *received) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.String()
}
