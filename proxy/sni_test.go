package proxy

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

const bySNI = `mode = "tcp"
sni_backends = { "API.a.test" = "api", "*.a.test" = "web", "*.eu.a.test" = "eu" }`

// namedTCPBackend returns a backend whose server sends its name, and then echoes. With a ca, the server speaks TLS.
func namedTCPBackend(t *testing.T, name string, ca *testcert.Cert) string {
	var config *tls.Config
	if ca != nil {
		config = &tls.Config{Certificates: []tls.Certificate{ca.Issue(name).Certificate}}
	}
	block := tcpBackend(t, func(socket *net.TCPConn) {
		var conn net.Conn = socket
		if config != nil {
			conn = tls.Server(socket, config)
		}
		_, _ = io.WriteString(conn, name+"\n")
		all, _ := io.ReadAll(conn)
		_, _ = conn.Write(all)
		_ = conn.Close()
	})
	return strings.Replace(block, `"db"`, fmt.Sprintf("%q", name), 1)
}

// byteWriter writes one byte at a time.
type byteWriter struct{ net.Conn }

func (w byteWriter) Write(p []byte) (int, error) {
	for i := range p {
		if _, err := w.Conn.Write(p[i : i+1]); err != nil {
			return i, err
		}
	}
	return len(p), nil
}

// exchangeOverTLS asks for host, sends "ping", and returns all that comes back.
func exchangeOverTLS(socket net.Conn, host string) string {
	conn := tls.Client(socket, &tls.Config{ServerName: host, InsecureSkipVerify: true})
	_, _ = io.WriteString(conn, "ping")
	_ = conn.CloseWrite()
	all, _ := io.ReadAll(conn)
	return string(all)
}

func TestTCPChoosesABackendBySNIWithoutEndingTLS(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	n := start(t, listener(bySNI, viaProxy)+namedTCPBackend(t, "api", ca)+namedTCPBackend(t, "web", ca)+namedTCPBackend(t, "eu", ca)+
		slowQuota("once", 1, `when = "host == 'once.a.test'"`))
	dial := func() *rawConn { return n.dial().from(2, "192.0.2.1") }
	testutil.Equal(t, "the answer for an unknown name", exchangeOverTLS(dial(), "a.test"), "")
	testutil.Equal(t, "the ending", n.recordOf("/main").Ending, traffic.NoRoute)
	testutil.Equal(t, "the answer for no name", exchangeOverTLS(dial(), ""), "")
	for host, want := range map[string]string{"api.A.test": "api", "www.a.test": "web", "x.y.a.test": "web", "eu.a.test": "web", "x.eu.a.test": "eu", "once.a.test": "web"} {
		testutil.Equal(t, "the answer for "+host, exchangeOverTLS(dial(), host), want+"\nping")
	}
	testutil.Equal(t, "the answer over the quota", exchangeOverTLS(dial(), "once.a.test"), "")
	testutil.Equal(t, "the answer to a hello in pieces", exchangeOverTLS(byteWriter{dial()}, "api.a.test"), "api\nping")
}

func TestWhatHasNoKnownSNIGoesToTheBackendWhole(t *testing.T) {
	t.Parallel()
	n := start(t, listener(bySNI, `backend = "rest"`)+namedTCPBackend(t, "rest", nil))
	endless := strings.Repeat("\x16\x03\x01\x00\x01\x01", 20_000)
	for _, sent := range []string{"x", "GET / HTTP/1.0\r\n\r\n", "\x16\x03", "\x16\x03\x01\x00\x04\x01\x00\x00\x00", endless} {
		testutil.Equal(t, fmt.Sprintf("whether %.20q came back", sent), n.dial().send(sent).rest() == "rest\n"+sent, true)
	}

	testutil.Must(t, n.proxy.Listen(n.write(listener(bySNI, `backend = "rest"`, `header_timeout = "1ms"`)).Settings.Listeners))
	silent := n.dial()
	greeting, _ := silent.reader.ReadString('\n')
	testutil.Equal(t, "what a client that waits gets", greeting+silent.send("late").rest(), "rest\nlate")
}

func TestSNIAlsoChoosesWhereTLSEnds(t *testing.T) {
	t.Parallel()
	cert := testcert.NewAuthority(t, "ca").Issue("edge").File()
	n := start(t, listener(bySNI, tlsBlock(keyPair(cert)))+namedTCPBackend(t, "api", nil)+namedTCPBackend(t, "web", nil))
	testutil.Equal(t, "the answer", exchangeOverTLS(n.dial(), "api.a.test"), "api\nping")
	testutil.Equal(t, "the answer", exchangeOverTLS(n.dial(), "www.a.test"), "web\nping")
}

func TestADirectoryOfCertificatesWithStrictSNI(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	dir := t.TempDir()
	put := func(name, text string) { replaceFile(t, filepath.Join(dir, name), []byte(text)) }
	split := func(c *testcert.Cert) (chain, key string) {
		text := string(c.PEM())
		at := strings.Index(text, "-----BEGIN PRIVATE")
		return text[:at], text[at:]
	}
	chain, key := split(ca.Issue("wildcard", "*.b.test"))
	put("tls.crt", chain)
	put("tls.key", key)
	chain, _ = split(ca)
	put("ca.crt", chain)
	put("a.pem", string(ca.Issue("first", "a.test").PEM()))
	put("README", "no certificate")
	put(".hidden.pem", "no certificate")
	inDir := fmt.Sprintf("cert_dir = %q", dir)
	n := start(t, listener(tlsBlock(inDir))+openRoute("ECHO"))
	listen := func(lines ...string) error {
		return n.proxy.Listen(n.write(listener(tlsBlock(lines...))).Settings.Listeners)
	}
	for host, want := range map[string]string{"a.test": "first", "www.b.test": "wildcard", "other.test": "first"} {
		testutil.Equal(t, "the certificate for "+host, n.certificateNameFor(host), want)
	}

	testutil.Must(t, listen(inDir, "strict_sni = true"))
	sessions := tls.NewLRUClientSessionCache(10)
	connect := func(host string) *rawTLSConn {
		return n.dial().secure(&tls.Config{ServerName: host, InsecureSkipVerify: true, ClientSessionCache: sessions})
	}
	for _, host := range []string{"", "c.test", "b.test", "x.y.b.test"} {
		if err := connect(host).Handshake(); err == nil || !strings.Contains(err.Error(), "unrecognized name") {
			t.Errorf("a handshake for %q gave %v", host, err)
		}
	}
	testutil.Equal(t, "the status for a wildcard", connect("WWW.b.test").status(), 200)
	put("c.pem", string(ca.Issue("added", "c.test").PEM()))
	testutil.Eventually(t, "the added certificate", func() bool { return connect("c.test").status() == 200 })
	testutil.Must(t, os.Remove(filepath.Join(dir, "c.pem")))
	testutil.Must(t, listen(inDir, "strict_sni = true"))
	testutil.Equal(t, "the status of a session for a removed name", connect("c.test").status(), 0)

	put("broken.pem", "half written")
	for block, want := range map[string]string{inDir: "broken.pem", fmt.Sprintf("cert_dir = %q", t.TempDir()): "holds no certificate"} {
		if err := listen(block); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", block, err, want)
		}
	}
	testutil.Equal(t, "the status after those faults", connect("a.test").status(), 200)
}
