package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

var writeSample = flag.String("write-sample", "", "write a sample of what the binary under test stores to this new directory")

const (
	sampleJWTSecret = "a secret of the sample that is at least 32 bytes long"
	// century outlasts the tests, for whatever must not expire.
	century = "876000h"
)

const samplePolicy = `
namespace "acme" {}
namespace "acme/eng" {}
backend "api" { urls = ["http://127.0.0.1:9"] }
route "all" {
  backend         = "api"
  request_headers = { "X-Caller" = "{{user}}", "Authorization" = "Bearer backend-secret" }
  auth { methods = ["basic", "bearer", "partners", "corp"] }
}
route "oauth" {
  match { path_prefix = "/oauth/" }
  backend = "api"
  auth { methods = ["tokens"] }
}
route "sso" {
  match { path_prefix = "/sso/" }
  backend = "api"
  auth { external = "sso" }
}
user "alice" {
  namespace = "acme/eng"
  roles     = ["gold"]
  password  = "alice-password"
}
user "bob" { tokens = ["bob-token"] }
list "banned" {
  match   = "ip"
  entries = ["198.51.100.0/24"]
}
map "tiers" { entries = { alice = "gold" } }
rule "tier" {
  action  = "set_header"
  headers = { "X-Tier" = "{{maps.tiers[user]}}" }
}
rule "banned" {
  when   = "address in lists.banned"
  action = "deny"
}
auth "api_key" "partners" {
  sources = ["header:X-Partner-Key"]
  credential "northwind" { key = "northwind-key" }
}
auth "jwt" "corp" {
  algorithms = ["HS256"]
  secret     = "` + sampleJWTSecret + `"
  audience   = ["api"]
}
auth "oauth" "tokens" {
  introspection_url = "http://127.0.0.1:9/introspect"
  client_id         = "gateway"
  client_secret     = "client-secret"
}
auth "external" "sso" {
  url         = "http://127.0.0.1:9/check"
  name_header = "X-Auth-User"
}
quota_config { enable_rate_limit_response_headers = true }
quota "rate-limit" "day" {
  path      = "day"
  rate      = 10
  period    = "day"
  time_zone = "Asia/Tokyo"
}
quota "rate-limit" "week" {
  path   = "week"
  rate   = 10
  period = "week"
}
quota "rate-limit" "month" {
  path        = "month"
  rate        = 10
  period      = "month"
  consistency = "strict"
}
quota "rate-limit" "strict" {
  path        = "strict"
  rate        = 1
  interval    = "365d"
  burst       = 10
  consistency = "strict"
}
quota "rate-limit" "blocking" {
  path           = "blocking"
  rate           = 1
  block_interval = "30d"
}
quota "concurrency" "slots" { max_concurrent = 8 }
quota "lease-count" "keys" { max_leases = 3 }
`

// sampleQuotas each have a limit of 10, and a path of the same name.
var sampleQuotas = []string{"day", "week", "month", "strict"}

// sampleClients says how much each client spends of each of sampleQuotas. The first
// does so before the snapshot in the data directory, and the second in the log after it.
var sampleClients = []struct {
	address string
	spent   int
}{{"192.0.2.1", 7}, {"2001:db8::1", 4}}

// sampleRecord is what the release that made a sample said about it.
type sampleRecord struct {
	Made time.Time
	// Keys and Tokens are the issued keys and the admin tokens, by name.
	Keys, Tokens map[string]string
	Calls        []recordedCall
}

type recordedCall struct {
	Method, Path, Body string
	Data               json.RawMessage
}

func spoolingDevice(address string) string {
	return fmt.Sprintf("audit \"http\" \"siem\" {\nurl = \"http://%s\"\nproxied_requests = true\n}", address)
}

// TestWriteSample adds a sample for TestStoredSamples. Run it with the binary of a release:
//
//	go test ./internal/e2e -run TestWriteSample -authd $PWD/bin/authd-0.1 -write-sample testdata/release-0.1
func TestWriteSample(t *testing.T) {
	dir := *writeSample
	if dir == "" {
		t.Skip("this needs -write-sample")
	}
	testutil.Must(t, os.Mkdir(dir, 0o755))
	sink := freeAddress(t)
	n := newNode(t, "solo")
	n.writeConfig("policy.hcl", samplePolicy)
	n.writeConfig("audit.hcl", spoolingDevice(sink))
	nodes{n}.start()
	n.pointAtNewBackend()
	record := sampleRecord{Keys: map[string]string{}, Tokens: map[string]string{}}
	backup := filepath.Join(dir, "backup.snap")
	record.use(n, 0)
	// A restore leaves a snapshot in the data directory.
	n.cli("operator", "raft", "snapshot", "save", backup)
	n.cli("operator", "raft", "snapshot", "restore", backup)
	record.use(n, 1)
	n.write(http.MethodPatch, "backends/api", `{"urls": ["http://127.0.0.1:9"]}`)
	record.describe(n)
	n.cli("operator", "raft", "snapshot", "save", backup)
	n.stop()
	testutil.Must(t, os.CopyFS(filepath.Join(dir, "data"), os.DirFS(n.dataDir())))

	text, err := json.MarshalIndent(record, "", "  ")
	testutil.Must(t, err)
	for name, content := range map[string]string{"policy.hcl": samplePolicy, "record.json": string(text) + "\n", "audit.log": deliverSpool(t, n, sink)} {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
}

// use spends, starts a block, and issues and revokes credentials.
func (r *sampleRecord) use(n *node, part int) {
	client := sampleClients[part]
	caller := append(bearer("bob-token"), from(client.address)...)
	for _, quota := range sampleQuotas {
		for range client.spent {
			wantStatus(n.t, http.StatusOK, n.get("/"+quota, caller...))
		}
	}
	testutil.Eventually(n.t, "the client is blocked", func() bool { return n.get("/blocking", caller...).status == http.StatusTooManyRequests })
	for _, name := range []string{fmt.Sprint("revoked-", part), fmt.Sprint("live-", part)} {
		var key struct {
			LeaseID string `json:"lease_id"`
			Data    struct{ Key string }
		}
		testutil.Must(n.t, json.Unmarshal([]byte(n.cli("key", "create", "-format=json", "-ttl="+century, "-user=bob")), &key))
		r.Keys[name] = key.Data.Key
		r.Tokens[name] = n.cli("token", "create", "-field=token", "-ttl="+century, "-policy=read-only", "-display-name="+name)
		if strings.HasPrefix(name, "revoked") {
			n.cli("key", "revoke", key.LeaseID)
			n.cli("token", "revoke", r.Tokens[name])
		}
	}
}

// describe records the node's answers about all that it stores.
func (r *sampleRecord) describe(n *node) {
	testutil.Eventually(n.t, "only its block refuses the second client", func() bool {
		return strings.Contains(n.api(http.MethodGet, "sys/quotas/rate-limit/blocking/usage?key=2001:db8::/64", "").body, `"remaining":1`)
	})
	r.Made = time.Now().UTC()
	add := func(method, path, body string) {
		var answer struct{ Data json.RawMessage }
		got := n.api(method, path, body)
		wantStatus(n.t, http.StatusOK, got)
		testutil.Must(n.t, json.Unmarshal([]byte(got.body), &answer))
		r.Calls = append(r.Calls, recordedCall{method, path, body, answer.Data})
	}
	for _, kind := range strings.Fields("quotas/rate-limit quotas/concurrency quotas/lease-count users routes backends rules lists maps auth-providers") {
		add("LIST", "sys/"+kind+"?detailed=true", "")
	}
	add("LIST", "sys/namespaces?recursive=true", "")
	add("LIST", "sys/keys", "")
	add("LIST", "auth/token/accessors", "")
	add(http.MethodGet, "sys/quotas/config", "")
	add(http.MethodGet, "sys/proxy/config", "")
	add(http.MethodPut, "sys/audit-hash/siem", `{"input": "bob-token"}`)
	for _, quota := range append([]string{"blocking"}, sampleQuotas...) {
		for _, key := range []string{"192.0.2.1", "2001:db8::/64"} {
			add(http.MethodGet, "sys/quotas/rate-limit/"+quota+"/usage?key="+key, "")
		}
	}
}

// deliverSpool starts n and its sink, and returns the entries that were waiting in the spool.
func deliverSpool(t *testing.T, n *node, sink string) string {
	got := new(logBuffer)
	startAuditSink(t, sink, got)
	nodes{n}.start()
	const marker = `"path":"after-the-spool"`
	n.get("/after-the-spool")
	testutil.Eventually(t, "the spool is delivered", func() bool { return strings.Contains(got.String(), marker) })
	wantContains(t, n.cli("audit", "verify", writeTemporary(t, got.String())), "Verified")
	before, _, _ := strings.Cut(got.String(), marker)
	return before[:strings.LastIndexByte(before, '\n')+1]
}

func writeTemporary(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	testutil.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}
