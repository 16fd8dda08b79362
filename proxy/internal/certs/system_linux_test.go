package certs

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// handshakeWith returns the server's side of a handshake with a client that shows a certificate, or none for nil.
func handshakeWith(t *testing.T, store *Store, client *testcert.Cert) (tls.ConnectionState, error) {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	defer func() { _ = socket.Close() }()
	dialled, err := net.Dial("tcp", socket.Addr().String())
	testutil.Must(t, err)
	defer func() { _ = dialled.Close() }()
	accepted, err := socket.Accept()
	testutil.Must(t, err)
	defer func() { _ = accepted.Close() }()
	config := &tls.Config{InsecureSkipVerify: true}
	if client != nil {
		config.Certificates = []tls.Certificate{client.Certificate}
	}
	go func() { _ = tls.Client(dialled, config).Handshake() }()
	server := tls.Server(accepted, store.Config())
	err = server.Handshake()
	return server.ConnectionState(), err
}

func TestClientsAreVerifiedAgainstTheSystemsCAs(t *testing.T) {
	// A process loads the system's CAs once, so the test runs in one of its own.
	const inChild = "AUTHD_TEST_SYSTEM_CAS"
	if os.Getenv(inChild) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1", "GORACE=atexit_sleep_ms=0")
		if output, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	system := testcert.NewAuthority(t, "system")
	t.Setenv("SSL_CERT_FILE", system.File())
	t.Setenv("SSL_CERT_DIR", t.TempDir())
	own := schema.Path(system.Issue("server").File())
	crl := filepath.Join(t.TempDir(), "crl")
	testutil.Must(t, os.WriteFile(crl, system.Revoke(), 0o600))
	store, err := New(&settings.ListenerTLS{CertFile: own, KeyFile: own, ClientSystemCAs: true, ClientCRLFile: schema.Path(crl)}, nil, nil)
	testutil.Must(t, err)

	ann := system.Issue("ann")
	state, err := handshakeWith(t, store, ann)
	testutil.Must(t, err)
	testutil.Equal(t, "the verified client", state.VerifiedChains[0][0].Subject.CommonName, "ann")
	testutil.Equal(t, "whether it is trusted", store.StillTrusts(state.VerifiedChains), true)

	testutil.Must(t, os.WriteFile(crl, system.Revoke(ann), 0o600))
	_, err = store.Refresh()
	testutil.Must(t, err)
	testutil.Equal(t, "whether it is trusted once revoked", store.StillTrusts(state.VerifiedChains), false)
	for name, client := range map[string]*testcert.Cert{"no": nil, "a revoked": ann, "a stranger's": testcert.NewAuthority(t, "other").Issue("ann")} {
		if _, err := handshakeWith(t, store, client); err == nil {
			t.Errorf("a client with %s certificate was admitted", name)
		}
	}
}
