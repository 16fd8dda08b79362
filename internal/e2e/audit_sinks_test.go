package e2e

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/audit/audittest"
	"github.com/authd-proxy/authd/internal/testutil"
)

type auditSink interface {
	fmt.Stringer
	HCL() string
	SetMode(audittest.Mode)
	Refusals() int
}

// auditFile is the file of a device. While it is down or refusing, a directory stands in its place.
type auditFile struct {
	t    *testing.T
	path string
	// deleted holds the earlier files open, so that they can still be read.
	deleted []*os.File
	blocked bool
}

func (f *auditFile) HCL() string   { return fmt.Sprintf("path = %q\n", f.path) }
func (f *auditFile) Refusals() int { return len(f.deleted) }

func (f *auditFile) SetMode(mode audittest.Mode) {
	block := mode == audittest.Down || mode == audittest.Refusing
	if block && !f.blocked {
		file, err := os.Open(f.path)
		testutil.Must(f.t, err)
		f.t.Cleanup(func() { _ = file.Close() })
		f.deleted = append(f.deleted, file)
		testutil.Must(f.t, os.Remove(f.path))
		testutil.Must(f.t, os.Mkdir(f.path, 0o700))
	} else if !block && f.blocked {
		testutil.Must(f.t, os.Remove(f.path))
	}
	f.blocked = block
}

func (f *auditFile) String() (text string) {
	for _, file := range f.deleted {
		data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
		testutil.Must(f.t, err)
		text += string(data)
	}
	return text + fileText(f.path)
}

// freeUDPAddress lies below the ports that the kernel hands out, and those that freeAddress reserves over UDP.
func freeUDPAddress(t *testing.T) (address string) {
	testutil.Eventually(t, "a UDP port is free", func() bool {
		address = fmt.Sprintf("127.0.0.1:%d", 10000+rand.IntN(10000))
		// A child forked meanwhile would hold the port until its exec.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		conn, err := net.ListenPacket("udp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

// startEverySink returns the sinks by the names of their devices, and the config of those.
func startEverySink(t *testing.T) (sinks map[string]auditSink, config string) {
	sinks = map[string]auditSink{"file-local": &auditFile{t: t, path: filepath.Join(t.TempDir(), "audit.log")}}
	for _, format := range audittest.Formats {
		sinks["http-"+format] = audittest.NewCollector(t, format, freeAddress(t))
	}
	for _, name := range []string{"socket-tcp", "socket-unix", "syslog-tcp", "syslog-tls", "syslog-udp", "syslog-unixgram"} {
		_, network, _ := strings.Cut(name, "-")
		address := freeAddress(t)
		if network == "udp" {
			address = freeUDPAddress(t)
		}
		sinks[name] = audittest.NewReceiver(t, network, address)
	}
	for name, sink := range sinks {
		kind, _, _ := strings.Cut(name, "-")
		config += fmt.Sprintf("audit %q %q {\n%sskip_scrapes = true\n}\n", kind, name, sink.HCL())
	}
	return sinks, config
}

func hasResponseTo(text, path string) bool {
	for line := range strings.Lines(text) {
		if strings.Contains(line, `"type":"response"`) && strings.Contains(line, `"path":"sys/`+path+`"`) {
			return true
		}
	}
	return false
}

func TestEveryKindOfSinkGetsEveryAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	sinks, config := startEverySink(t)
	n := startNode(t, config)
	var acknowledged []string
	write := func() {
		for range 3 {
			path := fmt.Sprint("namespaces/n", len(acknowledged))
			n.write(http.MethodPut, path, "{}")
			acknowledged = append(acknowledged, path)
		}
	}
	setMode := func(mode audittest.Mode) {
		for _, sink := range sinks {
			sink.SetMode(mode)
		}
	}
	awaitFailing := func(name string, want float64) {
		testutil.Eventually(t, fmt.Sprint(name, " is failing: ", want), func() bool {
			return auditMetric(t, n, fmt.Sprintf("authd_audit_sink_failing{device=%q}", name)) == want
		})
	}
	recoverAll := func() {
		setMode(audittest.Up)
		for name, sink := range sinks {
			for _, path := range acknowledged {
				testutil.Eventually(t, name+" has "+path, func() bool { return hasResponseTo(sink.String(), path) })
			}
			awaitFailing(name, 0)
			testutil.Eventually(t, name+" is idle", func() bool { return auditMetric(t, n, fmt.Sprintf("authd_audit_backlog_bytes{device=%q}", name)) == 0 })
		}
	}

	write()
	recoverAll()
	for _, mode := range []audittest.Mode{audittest.Down, audittest.Refusing} {
		setMode(mode)
		write()
		for name, sink := range sinks {
			awaitFailing(name, 1)
			if mode == audittest.Refusing {
				testutil.Eventually(t, name+" has refused", func() bool { return sink.Refusals() > 0 })
			}
		}
		recoverAll()
	}

	setMode(audittest.Stalled)
	write()
	recoverAll()

	// The node dies while the sinks hold entries unread, and then they lose those too. Only UDP cannot survive that.
	setMode(audittest.Stalled)
	write()
	n.kill()
	for name, sink := range sinks {
		if name != "syslog-udp" && name != "file-local" {
			sink.SetMode(audittest.Down)
		}
	}
	n.start()
	n.awaitReady()
	write()
	recoverAll()

	keys := filepath.Join(n.dir, "keys")
	testutil.Must(t, os.WriteFile(keys, []byte(n.cli("audit", "keys")), 0o600))
	for name, sink := range sinks {
		testutil.Equal(t, name+": set aside", auditMetric(t, n, fmt.Sprintf("authd_audit_rejected_total{device=%q}", name)), 0)
		collected := filepath.Join(n.dir, name)
		testutil.Must(t, os.WriteFile(collected, []byte(sink.String()), 0o600))
		// Elasticsearch stores an entry once, so one that overtook others stays ahead of them.
		unordered := fmt.Sprint("-unordered=", name == "http-elasticsearch")
		wantContains(t, n.cli("audit", "verify", unordered, "-key-file", keys, collected), "Verified")
		if strings.Contains(sink.String(), `"path":"metrics"`) {
			t.Errorf("%s has a scrape", name)
		}
	}
}

func TestAuditResendAndSkipScrapes(t *testing.T) {
	t.Parallel()
	c := audittest.NewCollector(t, "splunk", freeAddress(t))
	c.Refuse("poison")
	n := startNode(t, "audit \"http\" \"siem\" {\n"+c.HCL()+"skip_scrapes = true\n}\naudit \"file\" \"all\" { path = \"../audit.log\" }")
	n.write(http.MethodPut, "quotas/config", "{}")
	n.api(http.MethodGet, "sys/users/poison", "")
	wantStatus(t, 403, send(http.MethodGet, "http://"+n.adminAddress+"/v1/sys/metrics", "", bearer("wrong")...))
	testutil.Eventually(t, "both entries are set aside", func() bool { return auditMetric(t, n, `authd_audit_set_aside_entries{device="siem"}`) == 2 })
	if output, code := n.run("audit", "resend", "siem"); code != 2 || !strings.Contains(output, audittest.Reason) {
		t.Errorf("while they are refused, resend exits with %d:\n%s", code, output)
	}
	if output, code := n.run("audit", "resend", "seim"); code != 2 || !strings.Contains(output, "unknown audit device") {
		t.Errorf("for another name, resend exits with %d:\n%s", code, output)
	}
	c.Refuse("")
	wantContains(t, n.cli("audit", "resend", "siem"), "Delivered 2 ")
	collected := filepath.Join(n.dir, "collected")
	testutil.Must(t, os.WriteFile(collected, []byte(c.String()), 0o600))
	wantContains(t, n.cli("audit", "verify", collected), "Verified")

	// A scrape with a wrong token is still recorded, and so is every scrape on the other device.
	if text := c.String(); strings.Contains(text, `"path":"metrics"`) || !strings.Contains(text, `"path":"sys/metrics"`) {
		t.Errorf("the sink has:\n%s", text)
	}
	wantContains(t, fileText(filepath.Join(n.dir, "audit.log")), `"path":"metrics"`)
}
