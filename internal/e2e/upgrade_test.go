package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// upgradable is a node whose process is replaced by an upgrade. The test plays
// the part of systemd.
type upgradable struct {
	*node
	// link is the symlink to the binary, through which the node was started.
	link    string
	systemd net.PacketConn
	// pid is the process that is serving now.
	pid int
}

func newUpgradable(t *testing.T, n *node) *upgradable {
	u := &upgradable{node: n, link: filepath.Join(n.dir, "authd")}
	var err error
	u.systemd, err = net.ListenPacket("unixgram", filepath.Join(socketDir(t), "notify"))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = u.systemd.Close() })
	n.writeConfig("pid.hcl", `pid_file = "../pid"`)
	u.install(authd().Path)
	return u
}

// socketDir returns a directory whose path is short enough for a Unix socket.
func socketDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "authd")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (u *upgradable) install(program string) {
	program, err := filepath.Abs(program)
	testutil.Must(u.t, err)
	testutil.Must(u.t, os.Symlink(program, u.link+".new"))
	testutil.Must(u.t, os.Rename(u.link+".new", u.link))
}

// launch runs a command that becomes the node, and waits until it serves.
func (u *upgradable) launch(process *exec.Cmd) {
	u.spawn(process)
	u.awaitStarted()
}

// spawn is like launch, but does not wait. The process gets a process group of its
// own, so that the test can also kill the processes that upgrades start.
func (u *upgradable) spawn(process *exec.Cmd) {
	process.Args = append(process.Args, "server", "-config="+filepath.Join(u.dir, "config"))
	process.Env = append(authd().Env, "NOTIFY_SOCKET="+u.systemd.LocalAddr().String())
	process.Stdout = u.log
	process.Stderr = u.log
	process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	testutil.Must(u.t, process.Start())
	exited := make(chan struct{})
	u.process = process
	u.exited = exited
	u.pid = process.Process.Pid
	go func() {
		_ = process.Wait() // it returns once no process holds the log
		close(exited)
	}()
	u.t.Cleanup(func() {
		if u.running() {
			_ = syscall.Kill(-process.Process.Pid, syscall.SIGKILL)
		}
	})
}

func (u *upgradable) awaitStarted() {
	if state := u.nextNotification(); state != "READY=1" {
		u.t.Fatalf("systemd was told %q", state)
	}
}

func (u *upgradable) nextNotification() string {
	text := make([]byte, 100)
	testutil.Must(u.t, u.systemd.SetDeadline(time.Now().Add(testutil.Timeout)))
	n, _, err := u.systemd.ReadFrom(text)
	testutil.Must(u.t, err)
	return strings.TrimSpace(string(text[:n]))
}

func (u *upgradable) upgrade() {
	testutil.Must(u.t, syscall.Kill(u.pid, syscall.SIGUSR2))
	pid, err := strconv.Atoi(strings.TrimPrefix(u.nextNotification(), "MAINPID="))
	testutil.Must(u.t, err)
	written, err := os.ReadFile(filepath.Join(u.dir, "pid"))
	if err != nil || pid == u.pid || string(written) != fmt.Sprintln(pid) {
		u.t.Fatalf("process %d was replaced by %d, and the pid file has %q, %v", u.pid, pid, written, err)
	}
	u.pid = pid
}

// steadyLoad sends requests that are never retried, on kept and on new connections, and to the admin port.
type steadyLoad struct {
	t                          *testing.T
	admitted, limited, answers atomic.Int64
	stop                       func()
}

func startSteadyLoad(t *testing.T, n *node) *steadyLoad {
	l := &steadyLoad{t: t}
	var stopped atomic.Bool
	var senders sync.WaitGroup
	l.stop = func() { stopped.Store(true); senders.Wait() }
	t.Cleanup(l.stop)
	proxied, health := "http://"+n.proxyAddress+"/load", "http://"+n.adminAddress+"/v1/sys/health"
	for i, url := range []string{proxied, proxied, proxied, proxied, health} {
		client := &http.Client{Timeout: testutil.Timeout, Transport: &http.Transport{DisableKeepAlives: i%2 == 0}}
		senders.Go(func() {
			defer client.CloseIdleConnections()
			for !stopped.Load() && l.send(client, url, url == proxied) {
			}
		})
	}
	return l
}

func (l *steadyLoad) send(client *http.Client, url string, proxied bool) bool {
	method := map[bool]string{true: http.MethodPost, false: http.MethodGet}[proxied]
	request, _ := http.NewRequest(method, url, nil) // the URL is valid
	response, err := client.Do(request)
	if err != nil {
		l.t.Errorf("a request failed: %v", err)
		return false
	}
	_ = response.Write(new(strings.Builder)) // reads and closes the body
	switch status := response.StatusCode; {
	case status != http.StatusOK && status != http.StatusTooManyRequests && (proxied || status != http.StatusServiceUnavailable):
		l.t.Errorf("%s gave %d", url, status)
		return false
	case proxied && status == http.StatusOK:
		l.admitted.Add(1)
	case status == http.StatusTooManyRequests:
		l.limited.Add(1)
	}
	l.answers.Add(1)
	return true
}

func (l *steadyLoad) awaitProgress() {
	goal := l.answers.Load() + 50
	testutil.Eventually(l.t, "the load is served", func() bool { return l.answers.Load() >= goal || l.t.Failed() })
}

const quotaOfTen = `
quota "rate-limit" "ten" {
  path     = "counted"
  rate     = 10
  interval = "1d"
}`

func TestAnUpgradeRefusesNoConnection(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	socket := filepath.Join(socketDir(t), "proxy")
	u := newUpgradable(t, newNode(t, "solo"))
	u.writeConfig("policy.hcl", b.openRoute()+quotaOfTen+fmt.Sprintf("\nlistener \"local\" { address = \"unix://%s\" }", socket))
	u.writeConfig("logs.hcl", `
access_log { path = "../access.log" }
audit "file" "all" {
  path             = "../audit.log"
  proxied_requests = true
}`)
	u.launch(exec.Command(u.link))
	u.awaitReady()
	load := startSteadyLoad(t, u.node)
	first := u.pid
	counted := func(count int) int { return atOnce(count, func(int) reply { return u.get("/counted") })[http.StatusOK] }
	admitted := counted(4)
	held := make(chan reply)
	go func() { held <- u.get("/held?hold") }()
	testutil.Eventually(t, "a request is held", func() bool { return b.count("/held") == 1 })

	for range 2 {
		load.awaitProgress()
		u.upgrade()
	}
	load.awaitProgress()
	b.release()
	wantStatus(t, http.StatusOK, <-held)
	testutil.Eventually(t, "the first process exits", func() bool { return syscall.Kill(first, 0) != nil })
	admitted += counted(10)
	if admitted != 10 {
		t.Errorf("%d requests were admitted against a limit of 10", admitted)
	}
	conn, err := net.Dial("unix", socket)
	testutil.Must(t, err)
	testutil.Must(t, conn.Close())

	load.stop()
	for name, start := range map[string]string{"access.log": `"path":"/`, "audit.log": `"path":"`} {
		testutil.Eventually(t, name+" has each request once", func() bool {
			text := fileText(filepath.Join(u.dir, name))
			return strings.Count(text, start+`held"`) == 1 && int64(strings.Count(text, start+`load"`)) == load.admitted.Load()
		})
	}
	testutil.Must(t, syscall.Kill(u.pid, syscall.SIGTERM))
	if code := u.awaitExit(); code != 0 {
		t.Errorf("the first process exited with %d", code)
	}
	if _, err := os.Stat(filepath.Join(u.dir, "pid")); err == nil {
		t.Error("the pid file is left behind")
	}
}

func TestAFailedUpgradeRefusesNoConnection(t *testing.T) {
	t.Parallel()
	u := newUpgradable(t, newNode(t, "solo"))
	u.writeConfig("policy.hcl", startBackend(t).openRoute())
	u.launch(exec.Command(u.link))
	u.awaitReady()
	load := startSteadyLoad(t, u.node)
	fails := func(reason string) {
		testutil.Must(t, syscall.Kill(u.pid, syscall.SIGUSR2))
		u.awaitLog(reason)
		load.awaitProgress()
	}
	u.install(filepath.Join(u.dir, "missing"))
	fails("no such file")
	u.install(authd().Path)
	u.writeConfig("new.hcl", "listener \"new\" {\naddress = \"127.0.0.1:0\"\ntls {\ncert_file = \"gone\"\nkey_file = \"gone\"\n}\n}")
	fails("changed nothing: error=\"the new process ended with exit status 1")
	// This peer port is in use. The new process finds that out only after the old one has released the data directory.
	u.writeConfig("new.hcl", fmt.Sprintf("cluster {\naddress = %q\nkey = %q\n}", u.proxyAddress, clusterKey))
	fails("starts again with its last config")
	u.awaitStarted()

	u.writeConfig("new.hcl", "")
	u.awaitReady()
	u.upgrade()
	load.awaitProgress()
	load.stop()
}

func TestALeaderIsUpgradedUnderLoad(t *testing.T) {
	t.Parallel()
	const limit = 300
	all := newCluster(t, 3, startBackend(t).openRoute()+fmt.Sprintf("quota \"rate-limit\" \"all\" {\nrate = %d\ninterval = \"365d\"\n}", limit))
	byNode := map[*node]*upgradable{}
	for _, n := range all {
		byNode[n] = newUpgradable(t, n)
		byNode[n].spawn(exec.Command(byNode[n].link))
	}
	for _, n := range all {
		byNode[n].awaitStarted()
		n.awaitReady()
	}
	leader := byNode[all.leader()]
	load := startSteadyLoad(t, leader.node)
	load.awaitProgress()
	leader.upgrade()
	testutil.Eventually(t, "the limit is spent", func() bool { return load.limited.Load() > 0 || t.Failed() })
	load.awaitProgress()
	load.stop()
	if admitted := load.admitted.Load(); admitted != limit {
		t.Errorf("%d requests were admitted against a limit of %d", admitted, limit)
	}
}

func TestSocketsFromSystemdHoldConnectionsUntilTheNodeIsReady(t *testing.T) {
	t.Parallel()
	u := newUpgradable(t, newNode(t, "solo"))
	u.writeConfig("policy.hcl", startBackend(t).openRoute())
	socket, err := net.Listen("tcp", u.proxyAddress)
	testutil.Must(t, err)
	file, err := socket.(*net.TCPListener).File()
	testutil.Must(t, err)
	testutil.Must(t, socket.Close())
	early := make(chan reply)
	go func() { early <- u.get("/") }()

	process := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" "$@"`, u.link)
	process.ExtraFiles = []*os.File{file}
	u.launch(process)
	testutil.Must(t, file.Close())
	wantStatus(t, http.StatusOK, <-early)
}
