package audit

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/audit/audittest"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

const anySyslogDevice = "audit \"syslog\" \"s\" {\n%s}"

func (l *testLog) awaitEntries(count int, sink fmt.Stringer) {
	l.t.Helper()
	testutil.Eventually(l.t, fmt.Sprint(count, " entries arrive"), func() bool { return l.verify(sink.String()).Entries >= count })
	l.wantComplete(count, sink.String())
}

func TestEntriesWaitWhileAReceiverRejectsTheCertificate(t *testing.T) {
	t.Parallel()
	r := audittest.NewReceiver(t, "tls", "127.0.0.1:0")
	r.SetMode(audittest.Refusing)
	l := openLog(t, t.TempDir(), anySyslogDevice, r.HCL())
	l.emit(20)
	testutil.Eventually(t, "the log gives the cause", func() bool { return strings.Contains(l.logged.String(), "bad certificate") })
	l.await("the entries wait", func(s DeviceStats) bool { return s.Backlog > 0 && s.Err != nil })
	r.SetMode(audittest.Up)
	l.awaitEntries(20, r)
}

func TestWhatAReceiverNeverReadIsSentAgain(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"tcp", "tls"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			r := audittest.NewReceiver(t, network, "127.0.0.1:0")
			r.SetMode(audittest.Stalled)
			l := openLog(t, t.TempDir(), anySyslogDevice, r.HCL())
			l.emit(20)
			l.awaitShipped() // the receiver's kernel has acknowledged them
			r.SetMode(audittest.Refusing)
			l.await("the reset is noticed", func(s DeviceStats) bool { return s.Failures > 0 })
			r.SetMode(audittest.Up)
			l.awaitEntries(20, r)
		})
	}
}

func TestAUnixSocketHasAnEntryOnlyOnceItIsRead(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"unix", "unixgram"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			r := audittest.NewReceiver(t, network, "")
			r.SetMode(audittest.Down)
			r.SetMode(audittest.Stalled)
			l := openLog(t, t.TempDir(), anySyslogDevice, r.HCL()+"timeout = \"100ms\"\n")
			l.emit(5)
			l.await("the stall shows", func(s DeviceStats) bool { return strings.Contains(fmt.Sprint(s.Err), "stopped reading") })
			r.SetMode(audittest.Down)
			r.SetMode(audittest.Up)
			l.awaitEntries(5, r)
		})
	}
}

func TestAStalledReceiverGetsWholeLinesInTheEnd(t *testing.T) {
	t.Parallel()
	r := audittest.NewReceiver(t, "tcp", "127.0.0.1:0")
	r.SetMode(audittest.Stalled)
	l := openLog(t, t.TempDir(), "audit \"socket\" \"s\" {\n%stimeout = \"100ms\"\n}", r.HCL())
	for range 200 {
		l.Observe(failedLogin("/" + strings.Repeat("x", 4000)))
	}
	l.await("the stall shows", func(s DeviceStats) bool { return s.Err != nil })
	r.SetMode(audittest.Up)
	l.awaitShipped()
	l.awaitEntries(200, r)
}

// listenWith returns the address of a TCP server that calls serve for each connection.
func listenWith(t *testing.T, serve func(*net.TCPConn)) string {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testutil.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.AcceptTCP(); err == nil; conn, err = listener.AcceptTCP() {
			serve(conn)
			_ = conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestAReceiverThatClosesOnlyItsOwnSideStillGetsEntries(t *testing.T) {
	t.Parallel()
	got := new(received)
	address := listenWith(t, func(conn *net.TCPConn) {
		_ = conn.CloseWrite()
		_, _ = io.Copy(got, conn)
	})
	l := openLog(t, t.TempDir(), `audit "socket" "s" { address = %q }`, address)
	l.emit(3)
	l.awaitShipped()
	l.awaitEntries(3, got)
}

func TestAReceiverThatHangsUpAtOnceIsDown(t *testing.T) {
	t.Parallel()
	l := openLog(t, t.TempDir(), `audit "socket" "s" { address = %q }`, listenWith(t, func(*net.TCPConn) {}))
	l.emit(3)
	l.await("the entries wait", func(s DeviceStats) bool { return s.Failures >= 2 && s.Backlog > 0 })
}

func TestEntriesForSyslogFitAMessage(t *testing.T) {
	t.Parallel()
	wide := `{"objects":[` + strings.Repeat(`{"name":"<é>","rate":1},`, 1000) + `{}]}`
	deep := strings.Repeat(`{"a":`, 30) + `{"name":"` + strings.Repeat("x", 9000) + `"}` + strings.Repeat("}", 30)
	for setting, maxSize := range map[string]int{"": 8000, "max_entry_size = \"2KiB\"\n": 2048} {
		r := audittest.NewReceiver(t, "unixgram", "")
		l := openLog(t, t.TempDir(), anySyslogDevice, r.HCL()+setting)
		l.Observe(failedLogin("/" + strings.Repeat("é", 3000) + "?" + strings.Repeat("&", 1400)))
		for _, body := range []string{wide, deep} {
			input, err := schema.ParseJSON([]byte(body))
			testutil.Must(t, err)
			testutil.Must(t, l.End(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/", nil), Path: "sys/apply", Status: 204, Input: input}))
		}
		l.awaitEntries(3, r)
		for line := range strings.Lines(r.String()) {
			if len(line) > maxSize || !strings.Contains(line, `"truncated":true`) || !strings.Contains(line, `"status":`) {
				t.Errorf("with %q, a message has %d bytes: %s", setting, len(line), line)
			}
		}
		testutil.Equal(t, "admin entries that keep their path", strings.Count(r.String(), `"path":"sys/apply"`) >= 2, true)
	}
}
