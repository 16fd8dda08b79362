package e2e

import (
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// unitSetting returns a value from the packaged systemd unit.
func unitSetting(t *testing.T, name string) string {
	text, err := os.ReadFile("../../scripts/package/authd.service")
	testutil.Must(t, err)
	found := regexp.MustCompile(`(?m)^`+name+`=(.*)$`).FindAllStringSubmatch(string(text), -1)
	if len(found) != 1 {
		t.Fatalf("the unit sets %s %d times", name, len(found))
	}
	return found[0][1]
}

// reloadAsUnit runs the unit's ExecReload for a process, with no address or token in its environment.
func reloadAsUnit(t *testing.T, n *node, pid int) (output string, code int) {
	arguments, isAuthd := strings.CutPrefix(unitSetting(t, "ExecReload"), "/usr/bin/authd ")
	if !isAuthd {
		t.Fatal("the unit does not reload with authd, so it cannot learn the result")
	}
	cmd := n.command(strings.Fields(strings.ReplaceAll(arguments, "$MAINPID", strconv.Itoa(pid)))...)
	text, _ := cmd.CombinedOutput() // the exit code tells
	return string(text), cmd.ProcessState.ExitCode()
}

func TestTheUnitsReloadReportsItsResult(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	pid := n.process.Process.Pid
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = taken.Close() })
	for config, want := range map[string]string{
		`route "a" {`:                       "policy.hcl",
		`route "a" { backend = "missing" }`: "missing",
		// Only the running node can find this fault.
		fmt.Sprintf(`listener "taken" { address = %q }`, taken.Addr()): "address already in use",
	} {
		n.writeConfig("policy.hcl", config)
		if output, code := reloadAsUnit(t, n, pid); code != 2 || !strings.Contains(output, want) {
			t.Errorf("%s: exit code %d, want 2 and %q in:\n%s", config, code, want, output)
		}
	}
	n.writeConfig("policy.hcl", startBackend(t).openRoute())
	_, code := reloadAsUnit(t, n, pid)
	testutil.Equal(t, "the exit code", code, 0)
	testutil.Equal(t, "the status right after the reload", n.get("/").status, http.StatusOK)
}

func TestTheUnitsReloadSignalsAProcessWithNoSocket(t *testing.T) {
	t.Parallel()
	other := exec.CommandContext(t.Context(), "sleep", "600")
	testutil.Must(t, other.Start())
	if output, code := reloadAsUnit(t, newNode(t, "unused"), other.Process.Pid); code != 0 || !strings.Contains(output, "sent SIGHUP") {
		t.Fatalf("exit code %d:\n%s", code, output)
	}
	_ = other.Wait() // the status tells
	testutil.Equal(t, "the signal", other.ProcessState.Sys().(syscall.WaitStatus).Signal(), syscall.SIGHUP)
}

func TestUnderTheUnitsUmaskOnlyTheAccessLogIsShared(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.writeConfig("logs.hcl", "access_log { path = \"../access.log\" }\naudit \"file\" \"local\" { path = \"../data/audit.log\" }")
	server := n.command("server", "-config="+filepath.Join(n.dir, "config"))
	shell := exec.Command("sh", append([]string{"-c", "umask " + unitSetting(t, "UMask") + ` && exec "$@"`, "sh"}, server.Args...)...)
	shell.Env = server.Env
	n.startCommand(shell)
	n.awaitReady()
	n.cli("user", "write", "ann", "roles=a")
	n.stop()

	log, err := os.Stat(filepath.Join(n.dir, "access.log"))
	testutil.Must(t, err)
	testutil.Equal(t, "the access log's mode", log.Mode().Perm(), 0o640)
	testutil.Must(t, filepath.Walk(n.dataDir(), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}
