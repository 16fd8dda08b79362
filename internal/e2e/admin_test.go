package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// writeAdminCertificate gives the node a new self-signed certificate, and returns a flag that trusts only that one.
func writeAdminCertificate(n *node) (trust string) {
	public, private, err := ed25519.GenerateKey(nil)
	testutil.Must(n.t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testutil.Must(n.t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	testutil.Must(n.t, err)
	kept := filepath.Join(n.t.TempDir(), "ca.crt")
	for path, block := range map[string]*pem.Block{
		kept:                              {Type: "CERTIFICATE", Bytes: certificate},
		filepath.Join(n.dir, "admin.crt"): {Type: "CERTIFICATE", Bytes: certificate},
		filepath.Join(n.dir, "admin.key"): {Type: "PRIVATE KEY", Bytes: key},
	} {
		testutil.Must(n.t, os.WriteFile(path, pem.EncodeToMemory(block), 0o600))
	}
	return "-ca-cert=" + kept
}

func TestAdminTLSAndRecovery(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.writeConfig("node.hcl", fmt.Sprintf(`
node_id  = "solo"
data_dir = "../data"
listener "public" { address = %q }
admin {
  address    = %q
  root_token = %q
  tls {
    cert_file = "../admin.crt"
    key_file  = "../admin.key"
  }
}`, n.proxyAddress, n.adminAddress, rootToken))
	https, first := "-address=https://"+n.adminAddress, writeAdminCertificate(n)
	wantFailure := func(code int, part string, args ...string) {
		t.Helper()
		output, got := n.run(args...)
		wantContains(t, output, part)
		if got != code {
			t.Errorf("%q exited with %d, want %d", args, got, code)
		}
	}
	n.start()
	n.awaitLog("ready: node_id")
	wantContains(t, n.cli("status", https, first), "https://"+n.adminAddress)
	wantFailure(2, "http:// against https://", "status")

	second := writeAdminCertificate(n)
	wantFailure(2, "certificate", "status", https, second)
	n.cli("reload", https, first)
	testutil.Must(t, os.WriteFile(filepath.Join(n.dir, "admin.key"), nil, 0o600))
	wantFailure(2, "admin.tls", "reload", https, second)
	n.cli("quota", "write", "kept", "rate=1", https, second)

	config := "-config=" + filepath.Join(n.dir, "config")
	wantFailure(1, "another process is using it", "operator", "raft", "recover", config)
	n.stop()
	wantContains(t, n.cli("operator", "raft", "recover", config), "only member")
	third := writeAdminCertificate(n)
	n.log = new(logBuffer)
	n.start()
	n.awaitLog("ready: node_id")
	n.cli("quota", "read", "kept", https, third)
}

func TestShellCompletion(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{"authd operator raft l": "list-peers\n", "authd quota write -type=con": "concurrency\n"} {
		cmd := authd()
		cmd.Env = append(cmd.Env, "COMP_LINE="+line)
		if output, err := cmd.Output(); err != nil || string(output) != want {
			t.Errorf("%q completes to %q (%v), want %q", line, output, err, want)
		}
	}
}

func TestIssuedKeysAndMetricsOnRealNodes(t *testing.T) {
	t.Parallel()
	all := startCluster(t, fmt.Sprintf(`
user "alice" {}
auth "api_key" "in-query" { sources = ["query:k"] }
route "all" {
  url = %q
  auth { methods = ["bearer", "api_key", "in-query"] }
}`, startBackend(t).url))
	everywhere := func(key string, status int) {
		t.Helper()
		for _, n := range all {
			wantStatuses(t, []int{status, status, status}, n.get("/", bearer(key)...), n.get("/", "X-API-Key", key), n.get("/?k="+key))
		}
	}
	issuer := all.followers()[0]
	revoked := issuer.cli("key", "create", "alice", "-field=key")
	everywhere(revoked, 200)
	lease := strings.Fields(issuer.cli("key", "list", "-field=keys"))[0]
	kept := issuer.cli("key", "create", "alice", "-field=key")
	issuer.cli("key", "revoke", strings.Trim(lease, "[]"))
	everywhere(revoked, 401)
	everywhere(kept, 200)

	testutil.Eventually(t, "the metrics count alice's requests", func() bool {
		return strings.Contains(issuer.api(http.MethodGet, "sys/metrics", "").body, `authd_user_requests_total{code="2xx",username="alice"} 6`)
	})
	issuer.cli("user", "delete", "alice")
	everywhere(kept, 401)

	all[2].kill()
	wantContains(t, all[0].api(http.MethodGet, "sys/stats", "").body, `{"node_id":"n1","time"`, `{"node_id":"n2","time"`, `{"node_id":"n3","error"`)
}
