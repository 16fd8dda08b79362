package upstream

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

// identity is a certificate that signs itself, and its key.
type identity struct{ cert, key string }

func (n *node) identity(name string) identity {
	public, private, err := ed25519.GenerateKey(nil)
	testutil.Must(n, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testutil.Must(n, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	testutil.Must(n, err)
	return identity{
		string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})),
	}
}

// serverTLS returns a server's side, and a backend's block that trusts it.
func (n *node) serverTLS() (*tls.Config, *policy.BackendTLS) {
	id := n.identity("app.test")
	pair, err := tls.X509KeyPair([]byte(id.cert), []byte(id.key))
	testutil.Must(n, err)
	return &tls.Config{Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequestClientCert}, &policy.BackendTLS{CA: id.cert, ServerName: "app.test"}
}

func (n *node) serveTLS(handler http.HandlerFunc, http2 bool) (*origin, *policy.BackendTLS) {
	o := n.unstarted(handler)
	config, trust := n.serverTLS()
	o.TLS = config
	o.EnableHTTP2 = http2
	if http2 {
		config.NextProtos = []string{"h2", "http/1.1"}
	}
	o.StartTLS()
	return o, trust
}

func greets(w http.ResponseWriter, r *http.Request) {
	_, _ = io.WriteString(w, "hello")
	for _, cert := range r.TLS.PeerCertificates {
		_, _ = io.WriteString(w, " "+cert.Subject.CommonName)
	}
}

func (n *node) file(name, content string) schema.Path {
	path := filepath.Join(n.TempDir(), name)
	testutil.Must(n, os.WriteFile(path, []byte(content), 0o600))
	return schema.Path(path)
}

func TestTLSSettings(t *testing.T) {
	bothModes(t, func(n *node) {
		server, trust := n.serveTLS(greets, false)
		client := n.identity("client")
		store := schema.Path(n.serve(func(w http.ResponseWriter, r *http.Request) {
			if content, found := map[string]string{"/ca": trust.CA, "/cert": client.cert, "/key": client.key}[r.URL.Path]; found {
				_, _ = io.WriteString(w, content)
			} else {
				http.Redirect(w, r, "/ca", http.StatusFound)
			}
		}).URL)
		const name, refused = "app.test", string(ConnectFailed)
		for what, c := range map[string]struct {
			tls  policy.BackendTLS
			want string
		}{
			"system roots":    {policy.BackendTLS{ServerName: name}, refused},
			"another CA":      {policy.BackendTLS{CA: client.cert, ServerName: name}, refused},
			"wrong name":      {policy.BackendTLS{CA: trust.CA}, refused},
			"missing file":    {policy.BackendTLS{CAFile: n.file("ca", "") + ".gone", ServerName: name}, refused},
			"empty file":      {policy.BackendTLS{CAFile: n.file("ca", ""), ServerName: name}, refused},
			"redirect":        {policy.BackendTLS{CAFile: store + "/moved", ServerName: name}, refused},
			"no verification": {policy.BackendTLS{InsecureSkipVerify: true}, "hello"},
			"text":            {policy.BackendTLS{CA: trust.CA, ServerName: name, Cert: client.cert, Key: schema.Secret(client.key)}, "hello client"},
			"URLs":            {policy.BackendTLS{CAFile: store + "/ca", ServerName: name, CertFile: store + "/cert", KeyFile: store + "/key"}, "hello client"},
			"files": {policy.BackendTLS{
				CAFile: n.file("ca", trust.CA), ServerName: name, CertFile: n.file("cert", client.cert), KeyFile: n.file("key", client.key),
			}, "hello client"},
		} {
			testutil.Equal(n, what, gets(n.backend(policy.Backend{TLS: &c.tls, ConnectTimeout: forever}, server.URL), 2), c.want+c.want)
		}
	})
}

func TestCAFileMayHaveAByteOrderMarkOrBeUTF16(t *testing.T) {
	bothModes(t, func(n *node) {
		server, trust := n.serveTLS(greets, false)
		for encoding, content := range map[string]string{
			"a byte-order mark": "\ufeff" + trust.CA,
			"UTF-16":            "\xff\xfe" + strings.Join(strings.Split(trust.CA, ""), "\x00") + "\x00",
		} {
			fromFile := &policy.BackendTLS{CAFile: n.file("ca.pem", content), ServerName: trust.ServerName}
			testutil.Equal(n, encoding, get(n.backend(policy.Backend{TLS: fromFile, ConnectTimeout: forever}, server.URL)), "hello")
		}
	})
}

func TestClientCertificateFilesMayHaveAByteOrderMarkOrBeUTF16(t *testing.T) {
	bothModes(t, func(n *node) {
		server, trust := n.serveTLS(greets, false)
		client := n.identity("client")
		for encoding, encode := range map[string]func(string) string{
			"a byte-order mark": func(text string) string { return "\ufeff" + text },
			"joined files":      func(text string) string { return "\ufeff# a comment\n\ufeff" + text },
			"UTF-16":            func(text string) string { return "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00" },
		} {
			files := *trust
			files.CertFile = n.file("cert.pem", encode(client.cert))
			files.KeyFile = n.file("key.pem", encode(client.key))
			testutil.Equal(n, encoding, get(n.backend(policy.Backend{TLS: &files, ConnectTimeout: forever}, server.URL)), "hello client")
		}
	})
}

func TestRenewedCertificateIsUsedAndABrokenOneIsNot(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	server, trust := n.serveTLS(greets, false)
	old := n.identity("old")
	renewed := n.identity("renewed")
	trust.CertFile = n.file("both.pem", old.cert+old.key)
	trust.KeyFile = trust.CertFile
	pool := n.backend(policy.Backend{TLS: trust, MaxIdleConnections: new(uint16(0))}, server.URL)
	testutil.Equal(t, "at first", get(pool), "hello old")
	for _, step := range [][2]string{{renewed.cert + old.key, "hello old"}, {renewed.cert + renewed.key, "hello renewed"}} {
		testutil.Must(n, os.WriteFile(string(trust.CertFile), []byte(step[0]), 0o600))
		c := n.pools.credentialsFor(trust)
		c.mu.Lock()
		c.expires = 0
		c.mu.Unlock()
		if loading, _ := c.refreshIfDue(); loading != nil {
			testutil.Receive(t, "loading", loading)
		}
		testutil.Equal(t, "after a change", get(pool), step[1])
	}
}

func TestHTTP2OverTLS(t *testing.T) {
	bothModes(t, func(n *node) {
		server, trust := n.serveTLS(echoes, true)
		n.exchangeLines(n.backend(policy.Backend{TLS: trust}, server.URL), nil, "HTTP/1.1")
		pool := n.backend(policy.Backend{TLS: trust, Protocol: policy.ProtocolHTTP2}, server.URL)
		n.exchangeLines(pool, nil, "HTTP/2.0")
		testutil.Equal(n, "a small body", do(pool, withBody("POST", "x\n")).outcome(), "x\n")
		request, _ := streamed("POST", -1)
		x, _ := n.hold(pool, request)
		x.Close() // it must not wait for the client

		old, trust := n.serveTLS(greets, false)
		testutil.Equal(n, "a server without it", get(n.backend(policy.Backend{TLS: trust, Protocol: policy.ProtocolHTTP2}, old.URL)), string(ConnectFailed))
	})
}

func TestConnectionsUnderTLSAreReused(t *testing.T) {
	bothModes(t, func(n *node) {
		server, trust := n.serveTLS(says("", 200), false)
		pool := n.backend(policy.Backend{TLS: trust}, server.URL)
		for _, size := range []int64{1, responseBufferSize, maxSmallBody, 1} {
			body, _ := io.ReadAll(noise(size))
			testutil.Equal(n, fmt.Sprint(size), do(pool, withBody("POST", string(body))).outcome() == string(body), true)
		}
		if n.pools.options.FastLane {
			testutil.Equal(n, "connections", server.connections.Load(), 1)
		}
	})
}

func TestTLSHidesNeitherSurplusNorClosing(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	config, trust := n.serverTLS()
	sent := make(chan bool)
	address := n.rawOn(tls.NewListener(n.listen("tcp", "127.0.0.1:0"), config), func(w wire) {
		w.next()
		w.send(ok(fmt.Sprint(w.number)))
		if w.number%2 == 1 {
			w.send(ok("stray"))
		} else {
			w.dropped(n)
		}
		sent <- true
		w.next()
	})
	pool := n.backend(policy.Backend{TLS: trust}, "https://"+address)
	for _, want := range []string{"1", "2", "3"} {
		testutil.Equal(t, "answer", do(pool, withBody("POST", "x")).outcome(), want)
		testutil.Receive(t, "sent", sent)
	}
}
