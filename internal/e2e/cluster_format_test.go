package e2e

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

var writeFormat = flag.String("write-format", "", "write a data directory and a snapshot of the present format to this new directory")

// Each request costs half of a bucket, which takes 45 years to refill.
const formatPolicy = `
namespace "acme" {}
backend "api" { urls = ["http://127.0.0.1:9"] }
route "api" {
  match { path_prefix = "/api/" }
  backend = "api"
}
user "alice" {
  namespace = "acme"
  roles     = ["gold"]
  password  = "alice-password"
}
user "bob" { tokens = ["bob-token"] }
user "revoked" { tokens = ["revoked-token"] }
quota "rate-limit" "lifetime" {
  rate           = 1
  interval       = "365d"
  burst          = 90
  cost           = 45
  group_by       = "entity_then_ip"
  block_interval = "365d"
}
quota "concurrency" "slots" { max_concurrent = 8 }
`

var aliceLogin = []string{"Authorization", "Basic YWxpY2U6YWxpY2UtcGFzc3dvcmQ="}

// TestStoredFormats opens what earlier releases wrote. Add a directory for each new format, and change none:
//
//	go test ./internal/e2e -run TestStoredFormats -write-format testdata/format2
func TestStoredFormats(t *testing.T) {
	t.Parallel()
	if *writeFormat != "" {
		writeFormatSample(t, *writeFormat)
	}
	samples, _ := filepath.Glob("testdata/format*")
	if len(samples) == 0 {
		t.Fatal("there is no sample")
	}
	for _, sample := range samples {
		policy, err := os.ReadFile(filepath.Join(sample, "policy.hcl"))
		testutil.Must(t, err)
		upgraded := newNode(t, "solo")
		upgraded.writeConfig("policy.hcl", string(policy))
		testutil.Must(t, os.CopyFS(upgraded.dataDir(), os.DirFS(filepath.Join(sample, "data"))))
		nodes{upgraded}.start()
		wantFormatSample(t, upgraded)

		restored := startNode(t, "")
		restored.cli("operator", "raft", "snapshot", "restore", filepath.Join(sample, "backup.snap"))
		wantFormatSample(t, restored)
	}
}

func (n *node) pointAtNewBackend() {
	n.write(http.MethodPatch, "backends/api", fmt.Sprintf(`{"urls": [%q]}`, startBackend(n.t).url))
}

func wantFormatSample(t *testing.T, n *node) {
	t.Helper()
	n.pointAtNewBackend()
	wantStatuses(t, []int{429, 200, 429, 200, 200, 429, 401},
		n.get("/api/", aliceLogin...),
		n.get("/api/", bearer("bob-token")...), n.get("/api/", bearer("bob-token")...),
		n.get("/api/", bearer("carol-token")...), n.get("/api/", bearer("carol-token")...), n.get("/api/", bearer("carol-token")...),
		n.get("/api/", bearer("revoked-token")...))
	wantContains(t, n.cli("export"), `namespace "acme"`, `"gold"`, `quota "concurrency" "slots"`)
}

func writeFormatSample(t *testing.T, dir string) {
	testutil.Must(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	testutil.Must(t, os.Mkdir(dir, 0o755))
	n := startNode(t, formatPolicy)
	backup := filepath.Join(dir, "backup.snap")
	n.pointAtNewBackend()
	wantStatuses(t, []int{200, 200, 429}, n.get("/api/", aliceLogin...), n.get("/api/", aliceLogin...), n.get("/api/", aliceLogin...))

	// A restore leaves a snapshot in the data directory. The later changes go into the log, so the sample has both.
	n.cli("operator", "raft", "snapshot", "save", backup)
	n.cli("operator", "raft", "snapshot", "restore", backup)
	n.cli("user", "write", "carol", "tokens=carol-token")
	n.cli("user", "delete", "revoked")
	wantStatus(t, 200, n.get("/api/", bearer("bob-token")...))
	n.cli("operator", "raft", "snapshot", "save", backup)
	n.stop()

	testutil.Must(t, os.CopyFS(filepath.Join(dir, "data"), os.DirFS(n.dataDir())))
	testutil.Must(t, os.WriteFile(filepath.Join(dir, "policy.hcl"), []byte(formatPolicy), 0o644))
}
