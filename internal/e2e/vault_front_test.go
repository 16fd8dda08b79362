//go:build external

package e2e

import (
	"net/http"
	"os/exec"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestRealVaultBehindAuthd(t *testing.T) {
	t.Parallel()
	address := freeAddress(t)
	n := startNode(t, example(t, "vault.hcl", "VAULT_SERVER", "http://"+address))
	vault := newVaultTool(t, "vault", n)
	vault.env = append(vault.env, "VAULT_ADDR=http://"+n.proxyAddress, "VAULT_TOKEN=vault-root", "VAULT_MAX_RETRIES=0")

	// Vault would take the port above its own for its cluster, which another test may have.
	vault.writeFile("server.hcl", "disable_clustering = true\n")
	server := exec.Command(vault.program, "server", "-dev", "-config=server.hcl", "-dev-root-token-id=vault-root", "-dev-listen-address="+address)
	server.Dir = vault.home
	server.Env = vault.env[:2]
	testutil.Must(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})
	testutil.Eventually(t, "Vault to have its secrets engine", func() bool {
		return send(http.MethodGet, "http://"+address+"/v1/secret/config", "", "X-Vault-Token", "vault-root").status == http.StatusOK
	})

	vault.exits(0, "kv", "put", "secret/app", "colour=teal")
	wantContains(t, vault.exits(0, "kv", "get", "-field=colour", "secret/app"), "teal")
	wantContains(t, n.cli("quota", "explain", "/v1/secret/data/app"), "secrets")

	vault.exits(0, "auth", "enable", "userpass")
	vault.exits(0, "write", "auth/userpass/users/ada", "password=right")
	for range 4 {
		wantStatus(t, http.StatusOK, send(http.MethodPut, "http://"+n.proxyAddress+"/v1/auth/userpass/login/ada", `{"password":"right"}`))
	}
	wantContains(t, vault.exits(2, "write", "auth/userpass/login/ada", "password=right"), "Code: 429", `request path "auth/userpass/login/ada": rate limit quota exceeded`)

	n.cli("quota", "patch", "global", "rate=1", "interval=24h")
	for range 3 {
		wantStatus(t, http.StatusOK, n.get("/v1/sys/health"))
	}
	wantContains(t, vault.exits(0, "status"), "Sealed")
}
