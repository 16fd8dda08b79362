package accesslog

import (
	"bytes"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/audit/audittest"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

func use(t *testing.T, l *Log, s *settings.AccessLog) {
	t.Helper()
	commit, err := l.Prepare(s)
	testutil.Must(t, err)
	commit()
}

func TestReopeningLosesNoLine(t *testing.T) {
	t.Parallel()
	l := New(hclog.NewNullLogger())
	path := filepath.Join(t.TempDir(), "access.log")
	s := &settings.AccessLog{Path: schema.Path(path), Template: "status {{status}}"}
	use(t, l, s)
	const writers, lines = 4, 2000
	var writing sync.WaitGroup
	for range writers {
		writing.Go(func() {
			for range lines {
				l.Observe(&traffic.Record{Status: 200})
			}
		})
	}
	for range 20 {
		use(t, l, s)
	}
	writing.Wait()
	l.Close()
	written, err := os.ReadFile(path)
	testutil.Must(t, err)
	if !bytes.Equal(written, bytes.Repeat([]byte("status 200\n"), writers*lines)) {
		t.Errorf("got %d lines, want %d whole ones", bytes.Count(written, newline), writers*lines)
	}
}

func TestSkippedStatuses(t *testing.T) {
	t.Parallel()
	l := New(hclog.NewNullLogger())
	path := filepath.Join(t.TempDir(), "access.log")
	use(t, l, &settings.AccessLog{Path: schema.Path(path), Template: "{{status}}", SkipStatuses: []uint16{200, 204}})
	for _, status := range []int{200, 404, 204, 201} {
		l.Observe(&traffic.Record{Status: status})
	}
	l.Close()
	if written, err := os.ReadFile(path); string(written) != "404\n201\n" {
		t.Errorf("got %q, %v", written, err)
	}
}

func TestSyslog(t *testing.T) {
	t.Parallel()
	daemon, err := net.ListenPacket("udp", "127.0.0.1:0")
	testutil.Must(t, err)
	defer func() { _ = daemon.Close() }()
	l := New(hclog.NewNullLogger())
	defer l.Close()
	use(t, l, &settings.AccessLog{Template: strings.Repeat("{{rule}}", 40), Syslog: &settings.Syslog{Network: "udp", Address: daemon.LocalAddr().String()}})
	l.Observe(&traffic.Record{Rule: strings.Repeat("too long", 250)})
	l.Observe(&traffic.Record{Rule: "x"})
	testutil.Must(t, daemon.SetDeadline(time.Now().Add(30*time.Second)))
	message := make([]byte, 1024)
	n, _, err := daemon.ReadFrom(message)
	testutil.Must(t, err)
	if !regexp.MustCompile(`^<134>1 \S+ \S+ authd \d+ access - x{40}$`).Match(message[:n]) {
		t.Errorf("got %q", message[:n])
	}
}

func TestSyslogOnEitherKindOfUnixSocket(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"unix", "unixgram"} {
		daemon := audittest.NewReceiver(t, network, "")
		l := New(hclog.NewNullLogger())
		use(t, l, &settings.AccessLog{Template: "{{rule}}", Syslog: &settings.Syslog{Network: "unix", Address: daemon.Address}})
		l.Observe(&traffic.Record{Rule: "x"})
		l.Observe(&traffic.Record{Rule: "y"})
		testutil.Eventually(t, "both lines arrive over "+network, func() bool { return strings.Count(daemon.String(), " access - ") == 2 })
		testutil.Equal(t, "messages", strings.Count(daemon.String(), "\n"), 2)
		l.Close()
	}
}

func TestAStuckDestinationHoldsNothingUp(t *testing.T) {
	t.Parallel()
	// It never accepts, so it never reads.
	daemon, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	defer func() { _ = daemon.Close() }()
	l := New(hclog.NewNullLogger())
	use(t, l, &settings.AccessLog{Template: strings.Repeat("x", 4000), Syslog: &settings.Syslog{Network: "tcp", Address: daemon.Addr().String()}})
	for range 10 * maxQueuedBytes / 4000 {
		l.Observe(&traffic.Record{})
	}
	if l.Dropped() == 0 {
		t.Error("every line was kept")
	}
	l.Close()
}

func TestNoLogCostsNothing(t *testing.T) {
	l := New(hclog.NewNullLogger())
	r := &traffic.Record{}
	use(t, l, nil)
	if allocations := testing.AllocsPerRun(100, func() { l.Observe(r) }); allocations != 0 {
		t.Errorf("a request cost %v allocations", allocations)
	}
}
