package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// policyRepo is a copy of the example repository, with a node to apply it to.
type policyRepo struct {
	*testing.T
	node        *node
	dir, reader string
	env         []string
}

func newPolicyRepo(t *testing.T, n *node, backend string) policyRepo {
	r := policyRepo{T: t, node: n, dir: t.TempDir(), reader: n.cli("token", "create", "-policy=read-only", "-field=token")}
	testutil.Must(t, os.CopyFS(r.dir, os.DirFS(filepath.Join(repository, "hcl-examples", "policy-repo"))))
	program, err := filepath.Abs(*binary)
	testutil.Must(t, err)
	testutil.Must(t, os.Symlink(program, filepath.Join(r.dir, "authd")))
	r.env = []string{"PATH=" + r.dir + ":" + os.Getenv("PATH"), "AUTHD_ADDR=http://" + n.adminAddress, "API_URL=" + backend}
	return r
}

func (r policyRepo) script(wantCode int, env []string, name string, args ...string) string {
	r.Helper()
	// Running the copy directly could fail with "text file busy" while another test forks.
	cmd := programCommand("sh", append([]string{filepath.Join(r.dir, name)}, args...)...)
	cmd.Env = append(append(cmd.Env, r.env...), env...)
	output, err := cmd.CombinedOutput()
	if !errors.As(err, new(*exec.ExitError)) {
		testutil.Must(r, err)
	}
	if code := cmd.ProcessState.ExitCode(); code != wantCode {
		r.Fatalf("%s exited with %d, want %d:\n%s", name, code, wantCode, output)
	}
	return string(output)
}

// plan returns the revision that the plan saw.
func (r policyRepo) plan(wantCode int) string {
	r.Helper()
	output := r.script(wantCode, []string{"AUTHD_TOKEN=" + r.reader, "API_KEY="}, "plan.sh")
	return regexp.MustCompile(`against revision (\d+)`).FindStringSubmatch(output)[1]
}

func (r policyRepo) apply(wantCode int, revision string) {
	r.Helper()
	r.script(wantCode, []string{"AUTHD_TOKEN=" + rootToken, "API_KEY=s3cret"}, "apply.sh", revision, "From Git")
}

func (r policyRepo) editAcme(old, replacement string) {
	path := filepath.Join(r.dir, "policy", "tenants", "acme.hcl")
	testutil.Must(r, os.WriteFile(path, []byte(strings.Replace(fileText(path), old, replacement, 1)), 0o600))
}

func TestTheExampleRepositoryPlansAndApplies(t *testing.T) {
	t.Parallel()
	backend := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(backend.Close)
	n := startNode(t, `
access_log { path = "../access.log" }
audit "file" "f" {
  path    = "../audit.log"
  proxied_requests = true
}`)
	testutil.Eventually(t, "the history has begun", func() bool { return !strings.Contains(n.api(http.MethodGet, "sys/history", "").body, "feature level") })
	repo := newPolicyRepo(t, n, backend.URL)
	var generated struct{ Token, SHA256 string }
	testutil.Must(t, json.Unmarshal([]byte(n.cli("user", "generate-token", "-format=json")), &generated))
	status := func(client string) int {
		return n.get("/", "Authorization", "Bearer "+generated.Token, "X-Forwarded-For", client).status
	}

	repo.editAcme(`token "2026"`, fmt.Sprintf("token \"2027\" { sha256 = %q }\ntoken \"2026\"", generated.SHA256))
	repo.apply(0, repo.plan(3))
	testutil.Equal(t, "the status with the new token", status("192.0.2.1"), 200)
	for _, log := range []string{"access.log", "audit.log"} {
		testutil.Eventually(t, log+" names the token", func() bool { return strings.Contains(fileText(filepath.Join(n.dir, log)), `"token_name":"2027"`) })
	}

	stale := repo.plan(0)
	n.cli("list", "add", "banned", "203.0.113.9")
	n.cli("quota", "write", "throttle", "rate=1", "path=other/")
	repo.apply(2, stale)
	repo.editAcme("description", "disabled = true\ndescription")
	testutil.Must(t, os.Remove(filepath.Join(repo.dir, "policy", "tenants", "globex.hcl")))
	repo.apply(0, repo.plan(3))
	testutil.Equal(t, "the status of a disabled user", status("192.0.2.1"), 401)
	testutil.Equal(t, "the status of a pruned user", n.api(http.MethodGet, "sys/users/globex", "").status, 404)
	n.cli("quota", "read", "throttle")

	n.cli("rollback", repo.plan(0))
	testutil.Equal(t, "the status after the rollback", status("192.0.2.1"), 200)
	testutil.Equal(t, "the status of a banned address", status("203.0.113.9"), 403)
	testutil.Equal(t, "the owner", n.cli("user", "read", "globex", "-field=owner"), "git")
}

func TestReloadIntervalWaitsForAnEmptyFile(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.writeConfig("interval.hcl", `reload_interval = "1s"`)
	testutil.Must(t, os.Mkdir(filepath.Join(n.dir, "config", "tenants"), 0o700))
	n.writeConfig("tenants/ann.hcl", `user "ann" {}`)
	n.startWith("server", "-recursive", "-config="+filepath.Join(n.dir, "config"))
	n.awaitReady()
	n.writeConfig("tenants/ann.hcl", "")
	n.awaitLog("waiting for a config file that is empty")
	testutil.Equal(t, "the user's status while the node waits", n.api(http.MethodGet, "sys/users/ann", "").status, 200)
	n.cli("reload")
	testutil.Equal(t, "the user's status after a reload", n.api(http.MethodGet, "sys/users/ann", "").status, 404)
}
