//go:build external

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// systemctlScript does for authd what the packaged unit does.
const systemctlScript = `#!/bin/sh
case $1 in
enable)
  mkdir -p /var/lib/authd
  set -a; . /etc/authd/authd.env
  authd server -config=/etc/authd >>log 2>&1 &
  echo $! >pid ;;
stop)
  [ -e pid ] || exit 0
  kill "$(cat pid)"
  while grep -qs '^State:.[^Z]' "/proc/$(cat pid)/status"; do sleep 0.05; done
  rm pid ;;
esac
`

// debianHost is a network namespace with the files of the Debian package under dir.
type debianHost struct {
	t   *testing.T
	dir string
	// pid is of the process that holds the namespaces.
	pid string
}

func newDebianHost(t *testing.T) *debianHost {
	holder := exec.Command("unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep 600")
	started, err := holder.StdoutPipe()
	testutil.Must(t, err)
	testutil.Must(t, holder.Start())
	t.Cleanup(func() {
		_ = holder.Process.Kill() // it may have timed out
		_ = holder.Wait()
	})
	_, err = started.Read(make([]byte, 1))
	testutil.Must(t, err)
	h := &debianHost{t: t, dir: t.TempDir(), pid: strconv.Itoa(holder.Process.Pid)}
	program, err := filepath.Abs(*binary)
	testutil.Must(t, err)
	h.must("mkdir bin etc; ip link set lo up; ln -s " + program + " bin/authd")
	h.write("bin/sudo", "#!/bin/sh\nexec \"$@\"\n")
	h.write("bin/systemctl", systemctlScript)
	h.write("etc/authd.hcl", readRepositoryFile(t, "scripts/package/authd.hcl"))
	h.must(`echo "AUTHD_ROOT_TOKEN=$(authd operator keygen)" >/etc/authd/authd.env`) // as postinst does
	t.Cleanup(func() {
		h.must("systemctl stop authd")
		if t.Failed() {
			t.Log(h.must("cat log || true"))
		}
	})
	return h
}

func (h *debianHost) relocate(text string) string {
	return strings.NewReplacer("/etc/authd", h.dir+"/etc", "/var/lib/authd", h.dir+"/data").Replace(text)
}

func (h *debianHost) write(name, text string) {
	testutil.Must(h.t, os.WriteFile(filepath.Join(h.dir, name), []byte(h.relocate(text)), 0o700))
}

func (h *debianHost) run(script string) (string, error) {
	cmd := exec.Command("nsenter", "--target", h.pid, "--net", "--mount", "--wd="+h.dir, "sh", "-ec", h.relocate(script))
	cmd.Env = []string{"PATH=" + h.dir + "/bin:" + os.Getenv("PATH")}
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func (h *debianHost) must(script string) string {
	h.t.Helper()
	output, err := h.run(script)
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

// await repeats script until it succeeds and its output passes good.
func (h *debianHost) await(what, script string, good func(output string) bool) {
	h.t.Helper()
	testutil.Eventually(h.t, what, func() bool {
		output, err := h.run(script)
		return err == nil && good(output)
	})
}

func readRepositoryFile(t *testing.T, path string) string {
	text, err := os.ReadFile(filepath.Join(repository, path))
	testutil.Must(t, err)
	return string(text)
}

// manualSteps returns the first count code blocks after a heading of the manual.
func manualSteps(t *testing.T, page, heading string, count int) (blocks []string) {
	_, section, _ := strings.Cut(readRepositoryFile(t, "website/docs/"+page), "\n"+heading+"\n")
	for _, match := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(section, count) {
		blocks = append(blocks, match[1])
	}
	testutil.Equal(t, "the code blocks under "+heading, len(blocks), count)
	return blocks
}

// threeDebianHosts returns hosts with the addresses 10.0.0.1 to 10.0.0.3, on a bridge of their own.
func threeDebianHosts(t *testing.T) (hosts []*debianHost) {
	hub := newDebianHost(t)
	hub.must("ip link add hub up type bridge")
	for i := 1; i <= 3; i++ {
		h := newDebianHost(t)
		hub.must(fmt.Sprintf("ip link add port%d up master hub type veth peer name eth0 netns %s", i, h.pid))
		h.must(fmt.Sprintf("ip address add 10.0.0.%d/24 dev eth0; ip link set eth0 up", i))
		h.write("hosts", "10.0.0.1 authd.internal\n10.0.0.2 authd.internal\n10.0.0.3 authd.internal\n")
		h.must("mount --bind hosts /etc/hosts")
		hosts = append(hosts, h)
	}
	return hosts
}

func TestOperationsInstallThenDeployGivesOneCluster(t *testing.T) {
	const listed = `["10.0.0.1:8201", "10.0.0.2:8201", "10.0.0.3:8201"]`
	for name, peers := range map[string]string{"as written": listed, "one name": `["authd.internal:8201"]`} {
		t.Run(name, func(t *testing.T) {
			hosts := threeDebianHosts(t)
			// The worst case is a reader who has started each machine as a single node.
			start, check, _ := strings.Cut(manualSteps(t, "start/install.md", "## Debian and Ubuntu", 2)[1], "\n")
			for _, h := range hosts {
				h.must(start)
				h.await("the single node serves", check, func(string) bool { return true })
			}

			steps := manualSteps(t, "operations/operations.md", "## Deploy", 5)
			secrets := hosts[0].must(steps[0] + "cat authd.env")
			for i, h := range hosts {
				h.write("authd.env", secrets)
				h.write("authd.hcl", strings.NewReplacer(
					`"n1"`, fmt.Sprintf(`"n%d"`, i+1), `= "10.0.0.1:8201"`, fmt.Sprintf(`= "10.0.0.%d:8201"`, i+1), listed, peers).Replace(steps[1]))
				h.must(steps[2])
			}
			for _, h := range hosts {
				h.must(steps[3])
			}
			voter := regexp.MustCompile(`(?m)^n\d +10\.0\.0\.\d:8201 +(leader|follower) +true +true`)
			for _, h := range hosts {
				h.await("three voters are listed", steps[4], func(output string) bool {
					return len(voter.FindAllString(output, -1)) == 3 && !strings.Contains(strings.ToLower(output), "warning")
				})
			}
			token := hosts[0].must(". /etc/authd/authd.env; AUTHD_TOKEN=$AUTHD_ROOT_TOKEN authd token create -policy=read-only -field=token")
			for _, h := range hosts {
				h.must("AUTHD_TOKEN=" + strings.TrimSpace(token) + " authd operator raft list-peers")
			}
		})
	}
}
