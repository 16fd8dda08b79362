//go:build external

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// TestConsole gives browser/console.test.js a real cluster with no policy.
func TestConsole(t *testing.T) {
	type member struct {
		ID    string `json:"id"`
		Admin string `json:"admin"`
		Proxy string `json:"proxy"`
		PID   int    `json:"pid"`
	}
	var members []member
	for _, n := range startCluster(t, "") {
		members = append(members, member{n.id, "http://" + n.adminAddress, "http://" + n.proxyAddress, n.process.Process.Pid})
	}
	described, err := json.Marshal(members)
	testutil.Must(t, err)
	browser := exec.CommandContext(t.Context(), "node", "--test", "--test-reporter=spec", "browser/console.test.js")
	browser.Env = append(os.Environ(), fmt.Sprintf("NODES=%s", described), "TOKEN="+rootToken,
		"BACKEND="+startBackend(t).url, "DEAD_BACKEND=http://"+freeAddress(t))
	browser.Stdout = os.Stdout
	browser.Stderr = os.Stderr
	testutil.Must(t, browser.Run())
}
