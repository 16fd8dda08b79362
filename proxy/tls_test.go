package proxy

import (
	"bufio"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func keyPair(path string) string { return fmt.Sprintf("cert_file = %q\nkey_file = %q\n", path, path) }

func tlsBlock(lines ...string) string { return "tls {\n" + strings.Join(lines, "\n") + "\n}" }

// rawTLSConn is a wire under TLS.
type rawTLSConn struct {
	*tls.Conn
	reader *bufio.Reader
}

func (w *rawConn) secure(config *tls.Config) *rawTLSConn {
	conn := tls.Client(w.TCPConn, config)
	return &rawTLSConn{conn, bufio.NewReader(conn)}
}

// status returns 0 if the connection gives no answer.
func (w *rawTLSConn) status() int {
	_, _ = io.WriteString(w, "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
	response, err := http.ReadResponse(w.reader, nil)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, response.Body)
	return response.StatusCode
}

// certificateNameFor returns the common name of the certificate that a client who asks for host is shown.
func (n *node) certificateNameFor(host string) string {
	w := n.dial().secure(&tls.Config{ServerName: host, InsecureSkipVerify: true})
	defer func() { _ = w.Close() }()
	testutil.Must(n.t, w.Handshake())
	return w.ConnectionState().PeerCertificates[0].Subject.CommonName
}

func replaceFile(t *testing.T, path string, data []byte) {
	testutil.Must(t, os.WriteFile(path+".new", data, 0o600))
	testutil.Must(t, os.Rename(path+".new", path))
}

func TestCertificatesAreChosenByNameAndFollowTheirFiles(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	exact := ca.Issue("exact", "api.b.test").File()
	n := start(t, listener(tlsBlock(keyPair(ca.Issue("first", "a.test").File()),
		"certificate {", keyPair(ca.Issue("wildcard", "*.b.test").File()), "}",
		"certificate {", keyPair(exact), "}")))
	for host, want := range map[string]string{"a.test": "first", "www.b.test": "wildcard", "API.b.test": "exact", "other.test": "first", "": "first"} {
		testutil.Equal(t, "the certificate for "+host, n.certificateNameFor(host), want)
	}

	replaceFile(t, exact, []byte("half written"))
	testutil.Eventually(t, "a complaint", func() bool { return strings.Contains(n.logged(), "the last good ones stay in use") })
	testutil.Equal(t, "the certificate", n.certificateNameFor("api.b.test"), "exact")
	replaceFile(t, exact, append([]byte("\ufeff"), strings.ReplaceAll(string(ca.Issue("renewed", "api.b.test").PEM()), "\n", "\r\n")...))
	testutil.Eventually(t, "the new certificate", func() bool { return n.certificateNameFor("api.b.test") == "renewed" })
}

func TestTLSIsTurnedOnByAReloadOrNotAtAll(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO"))
	missing := n.write(listener(tlsBlock(keyPair("/no/such.pem")))).Settings.Listeners
	if err := n.proxy.Listen(missing); err == nil || !strings.Contains(err.Error(), "/no/such.pem") {
		t.Fatalf("a missing file gave %v", err)
	}
	plain := n.dial()
	plain.request("GET /").reply().is(200)
	testutil.Must(t, n.proxy.Listen(n.write(listener(tlsBlock(keyPair(testcert.NewAuthority(t, "own").File())))).Settings.Listeners))
	testutil.Equal(t, "the certificate", n.certificateNameFor(""), "own")
	testutil.Equal(t, "the answer to plain HTTP", n.get("/").is(400).body, "This port speaks HTTPS.\n")
	_, err := plain.reader.ReadByte()
	testutil.Equal(t, "a read from the plain connection", err, io.EOF)
}

func TestVersionsAndSuites(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	pair := keyPair(ca.Issue("a", "a.test").File())
	for _, c := range []struct {
		setting        string
		version, suite uint16
		status         int
	}{
		{"", tls.VersionTLS11, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, 0},
		{`min_version = "tls11"`, tls.VersionTLS11, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, 200},
		{"", tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, 200},
		{`min_version = "TLS13"`, tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, 0},
		{`max_version = "TLS12"`, tls.VersionTLS13, 0, 0},
		{`cipher_suites = ["TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256"]`, tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, 0},
		{`cipher_suites = ["TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256"]`, tls.VersionTLS12, tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, 200},
	} {
		n := start(t, listener(tlsBlock(pair, c.setting))+openRoute("ECHO"))
		client := &tls.Config{ServerName: "a.test", RootCAs: ca.Pool(), MinVersion: c.version, MaxVersion: c.version, CipherSuites: []uint16{c.suite}}
		testutil.Equal(t, fmt.Sprintf("the status for %+v", c), n.dial().secure(client).status(), c.status)
	}
}

type observerFunc func(*traffic.Record)

func (f observerFunc) Observe(r *traffic.Record) { f(r) }

func TestProtocolsOfAListener(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	secure := tlsBlock(keyPair(ca.Issue("a", "a.test").File()), fmt.Sprintf("client_ca_file = %q", ca.File()))
	for _, c := range []struct{ settings, scheme, want string }{
		{secure, "https", "HTTP/2.0 https ann"},
		{secure + "\nhttp2 = false", "https", "HTTP/1.1 https ann"},
		{"", "http", "HTTP/2.0 http "},
		{"http2 = false", "http", "refused"},
	} {
		verified := make(chan string, 9)
		n := start(t, listener(c.settings)+openRoute("ECHO"), func(c *Config) {
			c.Observers = append(c.Observers, observerFunc(func(r *traffic.Record) {
				if r.Request.TLS == nil {
					verified <- ""
				} else {
					verified <- r.Request.TLS.VerifiedChains[0][0].Subject.CommonName
				}
			}))
		})
		protocols := new(http.Protocols)
		protocols.SetHTTP1(c.scheme == "https")
		protocols.SetHTTP2(true)
		protocols.SetUnencryptedHTTP2(true)
		n.client.Transport = &http.Transport{Protocols: protocols, TLSClientConfig: &tls.Config{
			ServerName: "a.test", RootCAs: ca.Pool(), Certificates: []tls.Certificate{ca.Issue("ann").Certificate},
		}}
		got := "refused"
		if response, err := n.client.Get(c.scheme + "://" + n.address); err == nil {
			got = response.Proto + " " + readReply(t, response).seen().Header.Get("X-Forwarded-Proto") + " " + <-verified
		}
		testutil.Equal(t, "the exchange with "+c.settings, got, c.want)
	}
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	other := testcert.NewAuthority(t, "ca")
	branch := ca.Authority("branch")
	ann := ca.Issue("ann")
	bob := ca.Issue("bob")
	cat := branch.Issue("cat")
	as := func(client *testcert.Cert) *tls.Config {
		return &tls.Config{
			ServerName: "a.test", RootCAs: ca.Pool(), ClientSessionCache: tls.NewLRUClientSessionCache(1),
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &client.Certificate, nil },
		}
	}
	for mode, withNone := range map[string]int{"": 0, `client_auth = "required"`: 0, `client_auth = "optional"`: 200} {
		list := filepath.Join(t.TempDir(), "crl")
		authorities := ca.File()
		replaceFile(t, list, ca.Revoke())
		config := listener(tlsBlock(keyPair(ca.Issue("a", "a.test").File()), mode, fmt.Sprintf("client_ca_file = %q\nclient_crl_file = %q", authorities, list)))
		n := start(t, config+openRoute("ECHO"))
		reload := func() { testutil.Must(t, n.proxy.Listen(n.write(config).Settings.Listeners)) }
		testutil.Equal(t, "the status with no certificate", n.dial().secure(as(&testcert.Cert{})).status(), withNone)
		testutil.Equal(t, "the status of a stranger", n.dial().secure(as(other.Issue("ann"))).status(), 0)

		asBob := as(bob)
		kept := []*rawTLSConn{n.dial().secure(as(ann)), n.dial().secure(asBob), n.dial().secure(as(cat))}
		statuses := func() string { return fmt.Sprint(kept[0].status(), kept[1].status(), kept[2].status()) }
		testutil.Equal(t, "the statuses", statuses(), "200 200 200")
		resumed := n.dial().secure(asBob)
		testutil.Equal(t, "a resumed session", resumed.status() == 200 && resumed.ConnectionState().DidResume, true)

		asPEM := func(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: der}) }
		replaceFile(t, list, slices.Concat(asPEM(branch.Revoke()), asPEM(ca.Revoke(bob, branch))))
		reload()
		testutil.Equal(t, "the statuses on open connections", statuses(), "200 0 0")
		kept = []*rawTLSConn{n.dial().secure(as(ann)), n.dial().secure(asBob), n.dial().secure(as(cat))}
		testutil.Equal(t, "the statuses on new connections", statuses(), "200 0 0")

		replaceFile(t, authorities, other.PEM())
		reload()
		testutil.Equal(t, "the status once the authority has gone", kept[0].status(), 0)
		testutil.Equal(t, "the status under the new authority", n.dial().secure(as(other.Issue("ann"))).status(), 200)
	}
}

func TestSlowAndLargeHeads(t *testing.T) {
	t.Parallel()
	n := start(t, listener(`max_header_size = "8KiB"`)+openRoute("ECHO"))
	n.get("/", "X-Large: "+strings.Repeat("x", 8000)).is(200)
	n.get("/", "X-Large: "+strings.Repeat("x", 8<<10)).is(431)

	n = start(t, listener(`header_timeout = "1s"`, `idle_timeout = "2s"`)+openRoute("ECHO"))
	secure := start(t, listener(`header_timeout = "1s"`, tlsBlock(keyPair(testcert.NewAuthority(t, "own").File()))))
	silent := n.dial()
	noHandshake := secure.dial()
	idle := n.dial()
	second := n.dial()
	idle.request("GET /").reply().is(200)
	second.request("GET /").reply().is(200)
	slow := []*rawConn{second.send("GET /slow"), n.dial().send("GET / HTTP/1.1\r\nHost: a\r\n"), n.dial().send("GET / HTTP/1.0\r\n"), n.dial().send("GET / HTTP/1.1\r\nX: ")}
	go func() {
		for _, err := slow[3].Write(nil); err == nil; _, err = slow[3].Write([]byte("x")) {
			time.Sleep(20 * time.Millisecond)
		}
	}()
	underTLS := secure.dial().secure(&tls.Config{InsecureSkipVerify: true})
	_, err := io.WriteString(underTLS, "GET / HT")
	testutil.Must(t, err)
	for _, w := range slow {
		testutil.Equal(t, "whether the connection ends", w.reply().is(408).Close, true)
	}
	response, err := http.ReadResponse(underTLS.reader, nil)
	testutil.Must(t, err)
	readReply(t, response).is(408)
	for _, w := range []*rawConn{silent, noHandshake, idle} {
		_, err := w.reader.ReadByte()
		testutil.Equal(t, "a read from a silent connection", err, io.EOF)
	}
}

func TestAFailedReloadFreesThePortsThatItOpened(t *testing.T) {
	t.Parallel()
	n := start(t, "")
	path := filepath.Join(shortTempDir(t), "s")
	err := n.proxy.Listen([]settings.Listener{{Name: "new", Address: "unix://" + path}, {Name: "taken", Address: n.address}})
	if _, statErr := os.Stat(path); err == nil || statErr == nil {
		t.Errorf("the reload gave %v, and looking for its socket %v", err, statErr)
	}
}
