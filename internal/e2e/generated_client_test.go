//go:build external

package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// The generator's version is in the go.mod of testdata/generated-client, beside the program that uses the client.
func TestRealGeneratedClientDoesTheReadmesExample(t *testing.T) {
	dir := t.TempDir()
	testutil.Must(t, os.CopyFS(dir, os.DirFS("testdata/generated-client")))
	n := startNode(t, "")
	description := n.api(http.MethodGet, "sys/internal/specs/openapi", "")
	n.stop()
	testutil.Must(t, os.WriteFile(filepath.Join(dir, "openapi.json"), []byte(description.body), 0o600))
	run := func(program string, args ...string) string {
		command := exec.CommandContext(t.Context(), program, args...)
		command.Dir = dir
		output, err := command.CombinedOutput()
		if err != nil {
			t.Fatalf("%s %v: %v\n%s", program, args, err, output)
		}
		return string(output)
	}
	run("go", "tool", "oapi-codegen", "-generate", "types,client", "-package", "main", "-o", "authd.go", "openapi.json")
	run("go", "build", "-buildvcs=false", "-o", "client", ".")

	// The cluster starts only now, since compiling could starve it into an election.
	b := startBackend(t)
	all := startCluster(t, b.openRoute())
	wantContains(t, run("./client", "http://"+all[0].adminAddress, rootToken), "+   rate = 100", "hundred: 100 in 86400 s on open/", "a second creation: 412")
	limits{t, all, b}.wantConcurrentPasses(100, 600, "/open/x", all)
}
