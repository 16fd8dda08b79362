//go:build external

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// vaultTool runs one of HashiCorp's programs against a node, in a home directory of its own.
type vaultTool struct {
	*testing.T
	program, home string
	env           []string
}

func newVaultTool(t *testing.T, name string, n *node) *vaultTool {
	program, err := exec.LookPath(name)
	if err != nil {
		t.Fatalf("%v; .ci/run shows how to install it", err)
	}
	home := t.TempDir()
	return &vaultTool{t, program, home, []string{"HOME=" + home, "PATH=" + os.Getenv("PATH"), "VAULT_ADDR=http://" + n.adminAddress, "CHECKPOINT_DISABLE=1"}}
}

// exits runs the program, and returns all that it printed.
func (v *vaultTool) exits(want int, args ...string) string {
	v.Helper()
	command := exec.CommandContext(v.Context(), v.program, args...)
	command.Dir = v.home
	command.Env = v.env
	output, err := command.CombinedOutput()
	if command.ProcessState == nil || command.ProcessState.ExitCode() != want {
		v.Fatalf("%v: %v, want the exit code %d:\n%s", args, err, want, output)
	}
	return string(output)
}

func (v *vaultTool) writeFile(name, text string) {
	testutil.Must(v, os.WriteFile(filepath.Join(v.home, name), []byte(text), 0o600))
}

func TestRealVaultCLI(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	vault := newVaultTool(t, "vault", n)
	wantContains(t, vault.exits(0, "login", rootToken), "Success")
	token := strings.TrimSpace(vault.exits(0, "token", "create", "-policy=quota-admin", "-field=token"))
	wantContains(t, vault.exits(0, "token", "lookup", token), "quota-admin")
	accessor := strings.TrimSpace(n.cli("token", "lookup", "-field=accessor", "-token="+token))
	wantContains(t, vault.exits(0, "token", "lookup", "-accessor", accessor), "quota-admin")
	wantContains(t, vault.exits(2, "token", "create", "-wrap-ttl=60"), "wrapping is not supported")
	wantContains(t, vault.exits(0, "write", "sys/quotas/rate-limit/logins", "rate=5", "path=auth/oidc"), "WARNING", `"auth/oidc/"`)
	wantContains(t, vault.exits(0, "list", "sys/quotas/rate-limit"), "logins")
	wantContains(t, vault.exits(0, "operator", "raft", "list-peers"), "leader")
	wantContains(t, vault.exits(0, "operator", "raft", "autopilot", "state"), "Healthy:", n.id)
	wantContains(t, vault.exits(0, "operator", "members"), n.adminAddress)
	vault.exits(0, "token", "revoke", "-accessor", accessor)
	wantContains(t, vault.exits(2, "token", "lookup", token), "bad token")
}

const terraformConfig = `
provider "vault" { skip_child_token = true }
variable "rate" { default = 100 }
resource "vault_namespace" "acme" { path = "acme" }
resource "vault_quota_rate_limit" "api" {
  name = "api"
  path = "api/"
  rate = var.rate
}
resource "vault_quota_lease_count" "keys" {
  name       = "keys"
  max_leases = 10
}
resource "vault_token" "ci" {
  policies     = ["quota-admin"]
  ttl          = "1h"
  display_name = "ci"
  metadata     = { team = "platform" }
}
output "token" { value = nonsensitive(vault_token.ci.client_token) }
`

func TestRealTerraform(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	terraform := newVaultTool(t, "terraform", n)
	// conda-forge installs providers beside bin. With a mirror as the only source, Terraform calls no registry.
	mirror := filepath.Join(filepath.Dir(terraform.program), "..", "plugins")
	terraform.writeFile(".terraformrc", fmt.Sprintf("disable_checkpoint = true\nprovider_installation {\nfilesystem_mirror { path = %q }\n}\n", mirror))
	terraform.writeFile("main.tf", terraformConfig)
	terraform.env = append(terraform.env, "VAULT_TOKEN="+rootToken, "TF_CLI_ARGS=-no-color")
	terraform.exits(0, "init")
	terraform.exits(0, "apply", "-auto-approve")
	terraform.exits(0, "plan", "-detailed-exitcode")
	token := terraform.exits(0, "output", "-raw", "token")
	wantContains(t, n.cli("token", "lookup", "-token="+token), "quota-admin")

	n.cli("quota", "patch", "api", "consistency=strict")
	terraform.exits(0, "apply", "-auto-approve", "-var=rate=5")
	n.awaitLog("returned to their defaults: consistency")

	terraform.exits(0, "destroy", "-auto-approve")
	if output, code := n.run("token", "lookup", "-token="+token); code == 0 {
		t.Errorf("the token outlived its resource: %s", output)
	}
}
