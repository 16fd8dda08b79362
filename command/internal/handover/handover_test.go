package handover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// Start runs this test binary again. roleVariable tells the copy how to behave as the new process.
const (
	roleVariable = "HANDOVER_TEST_ROLE"

	roleServe     = "serve"
	roleFailCheck = "fail-check"
	roleFailStart = "fail-start"
)

func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	if err := runNewProcess(role); err != nil {
		os.Exit(3)
	}
}

// runNewProcess takes over the socket "web", and answers one connection with its process id.
func runNewProcess(role string) error {
	inherited, err := Inherit()
	if err != nil || role == roleFailCheck {
		return errors.New("the check failed")
	}
	socket := inherited.Take("web", "127.0.0.1:0")
	if err := inherited.AwaitTurn(); err != nil || role == roleFailStart {
		return errors.New("the start failed")
	}
	inherited.ReportServing()
	return answerOnce(socket)
}

func answerOnce(socket net.Listener) error {
	_ = socket.(*net.TCPListener).SetDeadline(time.Now().Add(testutil.Timeout))
	conn, err := socket.Accept()
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(conn, os.Getpid())
	return errors.Join(err, conn.Close())
}

func listen(t *testing.T, network, address string) net.Listener {
	t.Helper()
	socket, err := net.Listen(network, address)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func dial(t *testing.T, socket net.Listener) net.Conn {
	t.Helper()
	conn, err := net.Dial(socket.Addr().Network(), socket.Addr().String())
	testutil.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testutil.Must(t, conn.SetDeadline(time.Now().Add(testutil.Timeout)))
	return conn
}

func wantAnswerFrom(t *testing.T, conn net.Conn, pid int) {
	t.Helper()
	answer, err := io.ReadAll(conn)
	testutil.Must(t, err)
	if string(answer) != fmt.Sprint(pid) {
		t.Errorf("process %q answered, want %d", answer, pid)
	}
}

func startAs(t *testing.T, role string, socket net.Listener) *Successor {
	t.Helper()
	t.Setenv(roleVariable, role)
	successor, err := Start(t.Context(), map[string]net.Listener{"web": socket})
	testutil.Must(t, err)
	t.Cleanup(func() {
		successor.Close()
		_ = successor.process.Process.Kill()
		_ = successor.process.Wait()
	})
	return successor
}

func TestAConnectionMadeBetweenTheProcessesIsServed(t *testing.T) {
	socket := listen(t, "tcp", "127.0.0.1:0")
	successor := startAs(t, roleServe, socket)
	testutil.Must(t, socket.Close())
	waiting := dial(t, socket)
	testutil.Must(t, successor.Proceed(t.Context()))
	wantAnswerFrom(t, waiting, successor.PID())
}

func TestAFailedCheckLeavesTheOldProcessServing(t *testing.T) {
	socket := listen(t, "tcp", "127.0.0.1:0")
	t.Setenv(roleVariable, roleFailCheck)
	_, err := Start(t.Context(), map[string]net.Listener{"web": socket})
	if err == nil || !strings.Contains(err.Error(), "exit status 3") {
		t.Fatalf("got %v, want the new process's exit status", err)
	}
	conn := dial(t, socket)
	testutil.Must(t, answerOnce(socket))
	wantAnswerFrom(t, conn, os.Getpid())
}

func TestSocketsAreReclaimedAfterAFailedStart(t *testing.T) {
	socket := listen(t, "tcp", "127.0.0.1:0")
	successor := startAs(t, roleFailStart, socket)
	testutil.Must(t, socket.Close())
	waiting := dial(t, socket)
	if err := successor.Proceed(t.Context()); err == nil || !strings.Contains(err.Error(), "exit status 3") {
		t.Fatalf("got %v, want the new process's exit status", err)
	}
	reclaimed, err := successor.Reclaim()
	testutil.Must(t, err)
	successor.Close()
	again := reclaimed.Take("web", socket.Addr().String())
	testutil.Must(t, answerOnce(again))
	testutil.Must(t, again.Close())
	wantAnswerFrom(t, waiting, os.Getpid())
}

func TestCancellingTheWaitEndsTheNewProcess(t *testing.T) {
	successor := startAs(t, roleServe, listen(t, "tcp", "127.0.0.1:0"))
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	// The new process was not told to proceed, so it never sends msgServing.
	if err := successor.await(cancelled, msgServing, testutil.Timeout); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if successor.process.ProcessState == nil {
		t.Error("the new process is still running")
	}
}

func TestTheNewProcessExitsIfTheOldOneGivesUp(t *testing.T) {
	successor := startAs(t, roleServe, listen(t, "tcp", "127.0.0.1:0"))
	successor.Close()
	_ = successor.process.Wait()
	if code := successor.process.ProcessState.ExitCode(); code != 3 {
		t.Errorf("the new process exited with %d, want 3", code)
	}
}

func TestTakeMatchesByAddressAndOnlyForPortZeroByName(t *testing.T) {
	web := listen(t, "tcp", "127.0.0.1:0")
	admin := listen(t, "tcp", "127.0.0.1:0")
	unused := listen(t, "tcp", "127.0.0.1:0")
	local := listen(t, "unix", filepath.Join(shortTempDir(t), "s"))
	inherited := &Inherited{sockets: []namedSocket{{"web", web}, {"admin", admin}, {"unused", unused}, {"local", local}}}
	for _, step := range []struct {
		name, address string
		want          net.Listener
	}{
		{"other", "127.0.0.1:0", nil},
		{"web", ":0", nil},
		{"web", admin.Addr().String(), admin},
		{"admin", admin.Addr().String(), nil},
		{"web", "127.0.0.1:0", web},
		{"renamed", "unix://" + local.Addr().String(), local},
	} {
		if got := inherited.Take(step.name, step.address); got != step.want {
			t.Errorf("Take(%q, %q) = %v, want %v", step.name, step.address, got, step.want)
		}
	}
	if closed := inherited.CloseUnused(); !slices.Equal(closed, []string{unused.Addr().String()}) || !inherited.IsEmpty() {
		t.Errorf("closed %q, want only %s", closed, unused.Addr())
	}
	if err := unused.Close(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the unused socket was still open: %v", err)
	}
}

func TestSocketsMeantForAnotherProcessAreIgnored(t *testing.T) {
	t.Setenv("LISTEN_PID", fmt.Sprint(os.Getppid()))
	t.Setenv("LISTEN_FDS", "2")
	inherited, err := Inherit()
	testutil.Must(t, err)
	if !inherited.IsEmpty() || inherited.HasPredecessor() {
		t.Error("something was inherited")
	}
}

func TestNotify(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "")
	testutil.Must(t, Notify("READY=1"))

	path := filepath.Join(shortTempDir(t), "notify")
	systemd, err := net.ListenPacket("unixgram", path)
	testutil.Must(t, err)
	defer func() { _ = systemd.Close() }()
	t.Setenv("NOTIFY_SOCKET", path)
	testutil.Must(t, Notify("MAINPID=7"))
	message := make([]byte, 64)
	size, _, err := systemd.ReadFrom(message)
	testutil.Must(t, err)
	if got := string(message[:size]); got != "MAINPID=7\n" {
		t.Errorf("got %q", got)
	}
}

// shortTempDir is for Unix sockets, whose paths may be too long with a test's name in them.
func shortTempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "handover")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
