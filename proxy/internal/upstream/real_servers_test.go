//go:build external && linux

package upstream

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// realServer runs another project's server on loopback, in a directory of its own.
type realServer struct {
	*node
	dir, address, port string
}

const nobody = 65534

func newRealServer(t *testing.T, programs ...string) *realServer {
	t.Parallel()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skipf("%s is not installed", program)
		}
	}
	// The parents of t.TempDir are closed to other users.
	dir, err := os.MkdirTemp("", "authd-check")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	if os.Geteuid() == 0 {
		testutil.Must(t, os.Chown(dir, nobody, nobody))
	}
	s := &realServer{node: newNode(t, true), dir: dir}
	s.address = s.refusing()
	_, s.port, _ = net.SplitHostPort(s.address)
	return s
}

func (s *realServer) command(line string) *exec.Cmd {
	words := strings.Fields(strings.NewReplacer("DIR", s.dir, "PORT", s.port).Replace(line))
	command := exec.Command(words[0], words[1:]...)
	command.Dir = s.dir
	command.Stdout = s.Output()
	command.Stderr = command.Stdout
	return command
}

// unprivileged is command for a program that refuses to run as root.
func (s *realServer) unprivileged(line string) *exec.Cmd {
	command := s.command(line)
	if os.Geteuid() == 0 {
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return command
}

func (s *realServer) start(command *exec.Cmd) (stop func()) {
	testutil.Must(s, command.Start())
	stop = sync.OnceFunc(func() {
		_ = command.Process.Signal(syscall.SIGTERM)
		_ = command.Wait()
	})
	s.Cleanup(stop)
	return stop
}

// expect waits until the last check's result is "ok", or else holds this text and the server is down.
func (s *realServer) expect(check policy.HealthCheck, result string) {
	s.Helper()
	check.Interval = ms(50)
	check.Timeout = forever
	// Without a check, the server forgets the last result.
	s.backend(policy.Backend{}, "tcp://"+s.address)
	pool := s.backend(policy.Backend{HealthCheck: &check}, "tcp://"+s.address)
	testutil.Eventually(s, "the result "+result, func() bool {
		server := pool.Status().Servers[0]
		if result == "ok" {
			return server.State == traffic.ServerUp && server.LastCheck == result
		}
		return server.State == traffic.ServerDown && strings.Contains(server.LastCheck, result)
	})
}

func TestRealPostgreSQLCheck(t *testing.T) {
	s := newRealServer(t, "initdb", "postgres")
	testutil.Must(t, s.unprivileged("initdb --no-sync --no-locale -U postgres -D DIR/data").Run())
	access := "host all postgres 127.0.0.1/32 trust\nhost all ann 127.0.0.1/32 scram-sha-256\n"
	testutil.Must(t, os.WriteFile(filepath.Join(s.dir, "data", "pg_hba.conf"), []byte(access), 0o600))
	stop := s.start(s.unprivileged("postgres -F -D DIR/data -k DIR -h 127.0.0.1 -p PORT"))
	s.expect(policy.HealthCheck{Protocol: policy.CheckPostgreSQL}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckPostgreSQL, User: "ann"}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckPostgreSQL, User: "stranger"}, "no pg_hba.conf entry")
	stop()
	// A standby that takes no queries accepts connections, and so would pass a check that only connects.
	testutil.Must(t, os.WriteFile(filepath.Join(s.dir, "data", "standby.signal"), nil, 0o666))
	testutil.Must(t, os.Chmod(filepath.Join(s.dir, "data", "standby.signal"), 0o666))
	s.start(s.unprivileged("postgres -F -D DIR/data -k DIR -h 127.0.0.1 -p PORT -c hot_standby=off"))
	s.expect(policy.HealthCheck{Protocol: policy.CheckPostgreSQL}, "the database system is")
}

func TestRealMySQLCheck(t *testing.T) {
	s := newRealServer(t, "mariadbd")
	const options = "--no-defaults --datadir=DIR --socket=DIR/socket --skip-innodb --default-storage-engine=MyISAM --bind-address=127.0.0.1 --port=PORT"
	stop := s.start(s.unprivileged("mariadbd " + options + " --skip-grant-tables"))
	s.expect(policy.HealthCheck{Protocol: policy.CheckMySQL, User: "ann"}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckMySQL}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis}, "")
	stop()
	s.expect(policy.HealthCheck{Protocol: policy.CheckMySQL}, "refused")
}

func TestRealRedisCheck(t *testing.T) {
	s := newRealServer(t, "redis-server")
	s.start(s.command("redis-server --bind 127.0.0.1 --port PORT --requirepass s3cret"))
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis, Password: "s3cret"}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis, User: "default", Password: "s3cret"}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis, Password: "wrong"}, "refused the check's password")
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis}, "NOAUTH")
	s.expect(policy.HealthCheck{Steps: []policy.CheckStep{
		{SendSecret: "AUTH s3cret\r\n", Expect: "+OK"}, {Send: "INFO replication\r\n", Expect: "role:master"},
	}}, "ok")
}

func TestRealSMTPCheck(t *testing.T) {
	s := newRealServer(t, "aiosmtpd")
	stop := s.start(s.command("aiosmtpd --nosetuid --listen 127.0.0.1:PORT"))
	s.expect(policy.HealthCheck{Protocol: policy.CheckSMTP, Host: "gateway.test"}, "ok")
	s.expect(policy.HealthCheck{Protocol: policy.CheckRedis}, `answered "220 `)
	stop()
	s.expect(policy.HealthCheck{Protocol: policy.CheckSMTP}, "refused")
}
