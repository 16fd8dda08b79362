package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

type auditEntry struct {
	ID, Type, Event, Node string
	Seq                   int
	Auth                  struct {
		ClientToken string `json:"client_token"`
	}
	Request struct{ Path, Operation string }
	Quota   struct{ Name string }
}

func auditEntries(t *testing.T, text string) (entries []auditEntry) {
	t.Helper()
	for line := range strings.Lines(text[:strings.LastIndexByte(text, '\n')+1]) {
		var e auditEntry
		testutil.Must(t, json.Unmarshal([]byte(line), &e))
		entries = append(entries, e)
	}
	return entries
}

func fileText(path string) string {
	data, _ := os.ReadFile(path) // a file that does not exist yet reads as empty
	return string(data)
}

// startAuditSink appends each whole batch to got.
func startAuditSink(t *testing.T, address string, got *logBuffer) (stop func()) {
	listener, err := net.Listen("tcp", address)
	testutil.Must(t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if batch, err := io.ReadAll(r.Body); err == nil {
			_, _ = got.Write(batch)
		}
	})}
	go func() { _ = server.Serve(listener) }()
	stop = func() { _ = server.Close() }
	t.Cleanup(stop)
	return stop
}

func TestAuditEntriesOutliveADeadSinkAndAKilledNode(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	address := freeAddress(t)
	got := new(logBuffer)
	stopSink := startAuditSink(t, address, got)
	n := startNode(t, b.openRoute()+fmt.Sprintf("audit \"http\" \"siem\" {\nurl = \"http://%s\"\nproxied_requests = true\n}", address))

	var answered sync.Map
	var sent atomic.Int64
	var load sync.WaitGroup
	for range 4 {
		load.Go(func() {
			for pace := time.Tick(5 * time.Millisecond); sent.Load() < 100_000; <-pace {
				path := fmt.Sprint("load/", sent.Add(1))
				if n.get("/"+path).status != http.StatusOK {
					return
				}
				answered.Store(path, true)
			}
		})
	}
	testutil.Eventually(t, "the sink has entries", func() bool { return strings.Count(got.String(), "\n") > 50 })
	stopSink()
	more := sent.Load() + 100
	testutil.Eventually(t, "more requests pass", func() bool { return sent.Load() > more })
	promised := []string{"sys/quotas/rate-limit/last"}
	answered.Range(func(path, _ any) bool { promised = append(promised, path.(string)); return true })
	time.Sleep(time.Second) // the guarantee covers entries that are at least this old
	n.write(http.MethodPut, "quotas/rate-limit/last", `{"rate": 1, "path": "last"}`)
	n.kill()
	load.Wait()

	n.start()
	n.awaitReady()
	n.get("/after")
	startAuditSink(t, address, got)
	testutil.Eventually(t, "the sink catches up", func() bool { return strings.Contains(got.String(), `"path":"after"`) })
	found := map[string]bool{}
	for _, e := range auditEntries(t, got.String()) {
		found[e.Request.Path] = found[e.Request.Path] || e.Type == "response"
	}
	if lost := slices.DeleteFunc(promised, func(path string) bool { return found[path] }); len(lost) > 0 {
		t.Errorf("these entries were lost: %v", lost)
	}
	collected := filepath.Join(t.TempDir(), "collected")
	testutil.Must(t, os.WriteFile(collected, []byte(got.String()), 0o600))
	wantContains(t, n.cli("audit", "verify", collected), "Verified")
}

func TestWhatAClusterAudits(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all := startCluster(t, b.openRoute()+`
audit "file" "local" { path = "../audit.log" }
quota "rate-limit" "one" {
  path           = "limited"
  rate           = 1
  interval       = "1h"
  block_interval = "1h"
}`)
	n := all[0]
	other := all[1]
	path := filepath.Join(n.dir, "audit.log")
	wantStatuses(t, []int{200, 429, 429, 401, 403},
		n.get("/limited"), n.get("/limited"), n.get("/limited"), n.get("/x?token=in-the-query", bearer("a-wrong-token")...),
		send(http.MethodGet, "http://"+n.adminAddress+"/v1/sys/users/alice", ""))
	n.write(http.MethodPost, "quotas/config", `{"enable_rate_limit_audit_logging": true}`)
	wantStatus(t, 429, n.get("/limited"))

	want := []string{
		"block_started request read limited one", "auth_failure request read x ",
		"admin request read sys/users/alice ", "admin response read sys/users/alice ",
		"admin request update sys/quotas/config ", "admin response update sys/quotas/config ",
		"quota_refusal request read limited one",
	}
	// Which node records the changes of the first policy depends on which one leads.
	requests := func() []auditEntry {
		return slices.DeleteFunc(auditEntries(t, fileText(path)), func(e auditEntry) bool { return e.Event == "policy_change" })
	}
	testutil.Eventually(t, "the file is complete", func() bool { return len(requests()) >= len(want) })
	var got []string
	for _, e := range requests() {
		got = append(got, strings.Join([]string{e.Event, e.Type, e.Request.Operation, e.Request.Path, e.Quota.Name}, " "))
	}
	// A proxied request is recorded just after its answer, so the next one may come first.
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("got %q, want %q", got, want)
	}
	for _, secret := range []string{rootToken, "in-the-query", "a-wrong-token"} {
		var hashed struct{ Data struct{ Hash string } }
		testutil.Must(t, json.Unmarshal([]byte(other.api(http.MethodPost, "sys/audit-hash/local", `{"input": "`+secret+`"}`).body), &hashed))
		if text := fileText(path); strings.Contains(text, secret) || hashed.Data.Hash == "" || !strings.Contains(text, hashed.Data.Hash) {
			t.Errorf("%s is shown, or its hash %q is not", secret, hashed.Data.Hash)
		}
	}

	// Even a reload that fails reopens the file.
	testutil.Must(t, os.Rename(path, path+".1"))
	n.writeConfig("broken.hcl", "{")
	n.signal(syscall.SIGHUP)
	testutil.Eventually(t, "a new file is written", func() bool {
		n.api(http.MethodGet, "sys/audit", "")
		return strings.Contains(fileText(path), "sys/audit")
	})
	keys := filepath.Join(n.dir, "keys")
	testutil.Must(t, os.WriteFile(keys, []byte(other.cli("audit", "keys")), 0o600))
	n.stop()
	wantContains(t, n.cli("audit", "verify", "-key-file", keys, path+".1", path), "Verified")
	testutil.Must(t, os.WriteFile(path, []byte(strings.Replace(fileText(path+".1"), "limited", "harmless", 1)), 0o600))
	if output, code := other.run("audit", "verify", path); code != 1 || !strings.Contains(output, "was changed") {
		t.Errorf("verify exited with %d:\n%s", code, output)
	}
}

func TestAStalledSinkBlocksNothingElse(t *testing.T) {
	t.Parallel()
	stalled, err := net.Listen("tcp", "127.0.0.1:0") // the kernel accepts, and nobody reads
	testutil.Must(t, err)
	defer func() { _ = stalled.Close() }()
	n := startNode(t, startBackend(t).openRoute()+fmt.Sprintf(`
audit "file" "local" {
  path             = "../audit.log"
  proxied_requests = true
}
audit "http" "stalled" {
  url              = "http://%s"
  timeout          = "1h"
  proxied_requests = true
}`, stalled.Addr()))
	if tally := atOnce(100, func(int) reply { return n.get("/counted") }); tally[200] != 100 {
		t.Errorf("the requests got %v", tally)
	}
	n.write(http.MethodPut, "namespaces/acme", "{}")
	testutil.Eventually(t, "the file is complete", func() bool { return strings.Count(fileText(filepath.Join(n.dir, "audit.log")), `"counted"`) == 100 })
	if backlog := auditMetric(t, n, `authd_audit_backlog_bytes{device="stalled"}`); backlog < 100*200 {
		t.Errorf("the backlog is %v bytes", backlog)
	}
}

func auditMetric(t *testing.T, n *node, series string) (value float64) {
	t.Helper()
	_, rest, _ := strings.Cut(send(http.MethodGet, "http://"+n.adminAddress+"/metrics", "", bearer(rootToken)...).body, series+" ")
	if _, err := fmt.Sscan(rest, &value); err != nil {
		t.Fatalf("%s: %v", series, err)
	}
	return value
}
