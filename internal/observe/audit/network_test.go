package audit

import (
	"compress/gzip"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// collector is an HTTP sink that keeps a batch if its handler leaves the status at 200.
func collector(t *testing.T, statusFor func(w http.ResponseWriter, batch string) int) (url string, got *received) {
	got = new(received)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		batch, _ := io.ReadAll(r.Body)
		status := statusFor(w, string(batch))
		if status == http.StatusOK {
			_, _ = got.Write(batch)
		}
		w.WriteHeader(status)
	}))
	t.Cleanup(server.Close)
	return server.URL, got
}

func switchable(t *testing.T) (url string, got *received, status *atomic.Int32) {
	status = new(atomic.Int32)
	status.Store(http.StatusServiceUnavailable)
	url, got = collector(t, func(http.ResponseWriter, string) int { return int(status.Load()) })
	return url, got, status
}

const httpDevice = `audit "http" "siem" { url = %q }`

func caFileOf(t *testing.T, server *httptest.Server) string {
	path := t.TempDir() + "/ca.pem"
	testutil.Must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	return path
}

func TestHTTPWithTLSHeadersAndGzip(t *testing.T) {
	t.Parallel()
	var got received
	server := httptest.NewTLSServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if unpacked, err := gzip.NewReader(r.Body); err == nil && r.Header.Get("X-Token") == "t" && r.Header.Get("Content-Encoding") == "gzip" {
			_, _ = io.Copy(&got, unpacked)
		}
	}))
	defer server.Close()
	l := openLog(t, t.TempDir(), "audit \"http\" \"siem\" {\nurl = %q\ngzip = true\nheaders = { x-token = \"t\" }\ntls { ca_file = %q }\n}", server.URL, caFileOf(t, server))
	l.emit(1200)
	l.awaitShipped()
	l.wantIntact(1200, got.String())
}

func TestRetryAfterIsHonoured(t *testing.T) {
	t.Parallel()
	attempts := make(chan time.Time, 100)
	url, got := collector(t, func(w http.ResponseWriter, _ string) int {
		attempts <- time.Now()
		if len(attempts) > 1 {
			return http.StatusOK
		}
		w.Header().Set("Retry-After", "1")
		return http.StatusTooManyRequests
	})
	l := openLog(t, t.TempDir(), httpDevice, url)
	l.emit(3)
	l.awaitShipped()
	l.wantIntact(3, got.String())
	if first, second := <-attempts, <-attempts; second.Sub(first) < time.Second {
		t.Errorf("the retry came after %v", second.Sub(first))
	}
	now := time.Now().Truncate(time.Second)
	if wait := retryAfter(now.Add(time.Minute).UTC().Format(http.TimeFormat), now); wait != time.Minute {
		t.Errorf("a date a minute ahead gives %v", wait)
	}
}

func TestOnlyTheEntryAtFaultIsSetAside(t *testing.T) {
	t.Parallel()
	url, got := collector(t, func(_ http.ResponseWriter, batch string) int {
		if strings.Contains(batch, `"path":"4"`) {
			return http.StatusBadRequest
		}
		return http.StatusOK
	})
	dir := t.TempDir()
	l := openLog(t, dir, httpDevice, url)
	l.emit(7)
	l.awaitShipped()
	// If the bad entry ends a batch, the one before it is repeated as the witness.
	delivered := strings.Join(slices.Compact(strings.Fields(pathsIn(t, got.String()))), " ")
	rejected := pathsIn(t, read(t, dir+"/siem.device/rejected.log"))
	if delivered != "1 2 3 5 6 7" || rejected != "4" || l.Stats()[0].Rejected != 1 {
		t.Errorf("%s were delivered and %s rejected", delivered, rejected)
	}
}

func TestAFaultOfTheSinkLosesNothing(t *testing.T) {
	t.Parallel()
	url, got, status := switchable(t)
	l := openLog(t, t.TempDir(), httpDevice, url)
	l.emit(3)
	for _, fault := range []int32{http.StatusUnauthorized, http.StatusFound} {
		status.Store(fault)
		l.await("the fault shows", func(s DeviceStats) bool { return strings.Contains(fmt.Sprint(s.Err), fmt.Sprint(fault)) })
	}
	status.Store(http.StatusOK)
	l.awaitShipped()
	l.wantIntact(3, got.String())
}

func TestAFullSpoolDropsCountsAndMarksTheGap(t *testing.T) {
	t.Parallel()
	url, got, status := switchable(t)
	l := openLog(t, t.TempDir(), "audit \"http\" \"siem\" {\nurl = %q\nspool_size = \"4KiB\"\n}", url)
	l.emit(100)
	testutil.Must(t, l.Begin(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/", nil), Path: "vital", Writes: true}))
	l.emit(5)
	dropped := l.Stats()[0].Dropped
	status.Store(http.StatusOK)
	testutil.Eventually(t, "both gaps are marked", func() bool { return strings.HasSuffix(pathsIn(t, got.String()), "gap vital gap") })
	if v := l.verify(got.String()); dropped < 50 || v.FaultCount > 0 || v.Dropped != dropped || v.Entries-3+int(dropped) != 105 || l.Refusing() != "" {
		t.Errorf("%d were dropped, and the log says %+v", dropped, v)
	}
}

func TestAFullSpoolThatRefusesLosesNothing(t *testing.T) {
	t.Parallel()
	url, got, status := switchable(t)
	l := openLog(t, t.TempDir(), "audit \"http\" \"siem\" {\nurl = %q\nspool_size = \"4KiB\"\non_full = \"refuse\"\n}", url)
	l.emit(100)
	err := l.Begin(&AdminCall{Request: httptest.NewRequest(http.MethodPut, "/", nil), Writes: true})
	if l.Refusing() != "siem" || err == nil || !strings.Contains(err.Error(), `"siem"`) {
		t.Errorf("%q is refusing, and a write gets %v", l.Refusing(), err)
	}
	status.Store(http.StatusOK)
	l.awaitShipped()
	testutil.Eventually(t, "requests pass again", func() bool { return l.Refusing() == "" })
	l.wantIntact(100, got.String())
}

func TestASpoolThatCannotBeWrittenKeepsItsEntries(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := t.TempDir() + "/audit.log"
	l := openLog(t, dir, "audit \"file\" \"local\" {\npath = %q\non_full = \"refuse\"\n}", path)
	obstacle := fmt.Sprintf("%s/local.device/%020d.spool", dir, 0)
	testutil.Must(t, os.Mkdir(obstacle, 0o700))
	l.emit(2)
	testutil.Eventually(t, "requests are refused", func() bool { return l.Refusing() == "local" })
	testutil.Must(t, os.Remove(obstacle))
	l.awaitShipped()
	testutil.Eventually(t, "requests pass again", func() bool { return l.Refusing() == "" })
	l.wantIntact(2, read(t, path))
}

// listenOn collects what arrives on a socket of this network, and returns the settings that reach it.
func listenOn(t *testing.T, network string) (hcl string, got *received) {
	got = new(received)
	address := "127.0.0.1:0"
	if strings.HasPrefix(network, "unix") {
		// A test's own directory has too long a name for a socket.
		dir, err := os.MkdirTemp("", "audit")
		testutil.Must(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		address = filepath.Join(dir, "s")
	}
	if network == "udp" || network == "unixgram" {
		conn, err := net.ListenPacket(network, address)
		testutil.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		go func() { _, _ = io.Copy(got, struct{ io.Reader }{conn.(net.Conn)}) }()
		return fmt.Sprintf("network = %q\naddress = %q", network, conn.LocalAddr()), got
	}
	listener, err := net.Listen(strings.Replace(network, "tls", "tcp", 1), address)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	hcl = fmt.Sprintf("address = %q", listener.Addr())
	if network == "tls" {
		donor := httptest.NewTLSServer(nil)
		donor.Close()
		listener = tls.NewListener(listener, donor.TLS)
		hcl = hcl + fmt.Sprintf("\ntls { ca_file = %q }", caFileOf(t, donor))
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = io.Copy(got, conn)
			_ = conn.Close()
		}
	}()
	return hcl, got
}

func TestSocketsAndSyslogOnEveryNetwork(t *testing.T) {
	t.Parallel()
	message := regexp.MustCompile(`(?:(\d+) )?(<134>1 \d{4}-\S+Z \S+ authd \d+ audit - (\{.*?"mac":"\w+"\}))`)
	for _, network := range []string{"tcp", "tls", "udp", "unix", "unixgram"} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			plain, lines := listenOn(t, network)
			framed, messages := listenOn(t, network)
			l := openLog(t, t.TempDir(), "audit \"socket\" \"a\" {\n%s\n}\naudit \"syslog\" \"b\" {\n%s\nfacility = \"LOCAL0\"\n}", plain, framed)
			l.emit(3)
			testutil.Eventually(t, "all arrive", func() bool {
				return strings.Count(lines.String(), "\n") == 3 && len(message.FindAllString(messages.String(), -1)) == 3
			})
			l.wantIntact(3, lines.String())
			var entries string
			for _, m := range message.FindAllStringSubmatch(messages.String(), -1) {
				if counted := network == "tcp" || network == "tls"; counted != (m[1] == strconv.Itoa(len(m[2]))) {
					t.Errorf("the frame is wrong: %s", m[0])
				}
				entries += m[3] + "\n"
			}
			l.wantIntact(3, entries)
		})
	}
}
