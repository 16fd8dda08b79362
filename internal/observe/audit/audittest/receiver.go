package audittest

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// rsyslogMaxMessageSize is where a Receiver cuts a syslog message, as rsyslog does.
const rsyslogMaxMessageSize = 8096

// Receiver stores the lines or syslog messages that arrive on a socket. While it is Refusing, it rejects the
// client's certificate over TLS, closes any other stream unread, and does not listen for datagrams.
type Receiver struct {
	state
	// Address is a host and port, or a path.
	Address string

	t       testing.TB
	network string
	tls     *tls.Config
	// certFile holds a certificate for both sides, and caFile its authority.
	certFile, caFile string

	// listener is nil while the receiver is down. Only the test's goroutine uses it.
	listener io.Closer
	// conns holds each accepted connection as a key.
	conns sync.Map
}

// NewReceiver starts a receiver. address is ignored for a Unix socket.
func NewReceiver(t testing.TB, network, address string) *Receiver {
	r := &Receiver{t: t, network: network, Address: address}
	r.changed.L = &r.mu
	if strings.HasPrefix(network, "unix") {
		// A test's own directory has too long a name for a socket.
		dir, err := os.MkdirTemp("", "audit")
		testutil.Must(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		r.Address = filepath.Join(dir, "s")
	}
	if network == "tls" {
		r.makeCertificates()
	}
	r.SetMode(Up)
	t.Cleanup(func() { r.SetMode(Down) })
	return r
}

func (r *Receiver) makeCertificates() {
	authority := testcert.NewAuthority(r.t, "syslog")
	cert := authority.Issue("syslog", "syslog.test")
	r.caFile = authority.File()
	r.certFile = cert.File()
	pair, err := tls.X509KeyPair(cert.PEM(), cert.PEM())
	testutil.Must(r.t, err)
	r.tls = &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequireAnyClientCert,
		VerifyPeerCertificate: func([][]byte, [][]*x509.Certificate) error {
			if r.is(Refusing) {
				r.countRefusal()
				return errors.New("the client is not permitted")
			}
			return nil
		},
	}
}

// HCL returns the fields of a device that reach the receiver. They do not say which kind of Unix socket it has.
func (r *Receiver) HCL() string {
	hcl := fmt.Sprintf("address = %q\n", r.Address)
	switch r.network {
	case "udp":
		return hcl + "network = \"udp\"\n"
	case "tls":
		return hcl + fmt.Sprintf("tls {\nserver_name = \"syslog.test\"\nca_file = %q\ncert_file = %q\nkey_file = %[2]q\n}\n", r.caFile, r.certFile)
	default:
		return hcl
	}
}

func (r *Receiver) takesDatagrams() bool { return r.network == "udp" || r.network == "unixgram" }

// SetMode changes the receiver's behaviour. Down and Refusing end its connections, whatever they hold unread.
func (r *Receiver) SetMode(mode Mode) {
	if mode == Refusing && r.takesDatagrams() {
		r.countRefusal()
		mode = Down
	}
	if mode == Down && r.listener != nil {
		_ = r.listener.Close()
		r.listener = nil
	}
	r.setMode(mode)
	if mode == Down || mode == Refusing {
		for conn := range r.conns.Range {
			r.conns.Delete(conn)
			if closer, ok := conn.(io.Closer); ok {
				_ = closer.Close()
			}
		}
	}
	if mode != Down && r.listener == nil {
		r.listen()
	}
}

func (r *Receiver) listen() {
	if r.takesDatagrams() {
		if r.network == "unixgram" {
			_ = os.Remove(r.Address) // there is none at first
		}
		conn, err := net.ListenPacket(r.network, r.Address)
		testutil.Must(r.t, err)
		r.listener = conn
		r.Address = conn.LocalAddr().String()
		go r.readDatagrams(conn)
		return
	}
	listener, err := net.Listen(strings.Replace(r.network, "tls", "tcp", 1), r.Address)
	testutil.Must(r.t, err)
	r.listener = listener
	r.Address = listener.Addr().String()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			r.conns.Store(conn, true)
			go r.readStream(conn)
		}
	}()
}

func (r *Receiver) readDatagrams(conn net.PacketConn) {
	packet := make([]byte, 256<<10)
	for r.awaitTurn() {
		size, _, err := conn.ReadFrom(packet)
		if err != nil {
			return
		}
		r.storeMessage(string(packet[:size]))
	}
}

// gatedReader reads only while the receiver is up.
type gatedReader struct {
	io.Reader
	receiver *Receiver
}

func (g gatedReader) Read(p []byte) (int, error) {
	if !g.receiver.awaitTurn() {
		g.receiver.countRefusal()
		return 0, net.ErrClosed
	}
	return g.Reader.Read(p)
}

func (r *Receiver) readStream(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	var stream io.Reader = conn
	if r.tls != nil {
		server := tls.Server(conn, r.tls)
		if server.Handshake() != nil {
			return
		}
		stream = server
	}
	for in := bufio.NewReader(gatedReader{stream, r}); ; {
		message, err := readMessage(in)
		if err != nil {
			return
		}
		r.storeMessage(message)
	}
}

// readMessage reads an octet-counted frame, or else a line.
func readMessage(in *bufio.Reader) (string, error) {
	first, err := in.Peek(1)
	if err != nil {
		return "", err
	}
	if first[0] < '0' || first[0] > '9' {
		return in.ReadString('\n')
	}
	count, err := in.ReadString(' ')
	if err != nil {
		return "", err
	}
	var size int
	if _, err := fmt.Sscan(count, &size); err != nil {
		return "", err
	}
	message := make([]byte, size)
	_, err = io.ReadFull(in, message)
	return string(message), err
}

func (r *Receiver) storeMessage(message string) {
	if strings.HasPrefix(message, "<") {
		message = message[:min(len(message), rsyslogMaxMessageSize)]
	}
	r.store(message)
}
