package netsink

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	// greetingTimeout is how long a new stream is watched before its first write, for a receiver that closes it.
	greetingTimeout = 100 * time.Millisecond
	// verdictTimeout is how long a TLS 1.3 server that sends no session ticket has to refuse the client.
	verdictTimeout = time.Second
)

func (w *Writer) dial(ctx context.Context) (*connection, error) {
	dialing, cancel := context.WithTimeout(ctx, w.Timeout)
	defer cancel()
	c, err := dialSocket(dialing, w.Network, w.Address)
	if err != nil {
		return nil, err
	}
	var verdict <-chan struct{}
	if c.network == "tls" {
		if verdict, err = c.startTLS(dialing, w.TLS, w.Address); err != nil {
			c.abort()
			return nil, err
		}
	}
	go c.watch()
	if verdict != nil {
		c.awaitEnd(ctx, verdict, verdictTimeout)
	}
	if w.Confirm && !c.network.IsDatagram() {
		c.awaitEnd(ctx, nil, greetingTimeout)
	}
	if c.hasEnded() {
		if c.endErr != nil {
			c.abort()
			return nil, c.endErr
		}
		c.halfClosed = true
	}
	return c, nil
}

func dialSocket(ctx context.Context, network Network, address string) (*connection, error) {
	transport := string(network)
	if network == "tls" {
		transport = "tcp"
	}
	var dialer net.Dialer
	socket, err := dialer.DialContext(ctx, transport, address)
	if network.IsUnix() && errors.Is(err, syscall.EPROTOTYPE) {
		network = map[Network]Network{"unix": "unixgram", "unixgram": "unix"}[network]
		socket, err = dialer.DialContext(ctx, string(network), address)
	}
	if err != nil {
		return nil, err
	}
	c := &connection{network: network, address: address, socket: socket, stream: socket, ended: make(chan struct{})}
	if buffered, ok := socket.(interface{ SetWriteBuffer(int) error }); ok && !network.IsDatagram() {
		_ = buffered.SetWriteBuffer(8 * maxChunkBytes) // with less, a write may block, and its deadline ends it
	}
	if network == "unixgram" {
		c.socketFile, _ = os.Stat(address) // without it, checkReceiver only dials
	}
	return c, nil
}

// startTLS does the handshake. In TLS 1.3 the client finishes before the server has judged its certificate, and a
// refusal comes as an alert on a later read. verdict is then not nil, and is closed when the server sends a session
// ticket, which it does only for a client that it accepts.
func (c *connection) startTLS(ctx context.Context, base *tls.Config, address string) (verdict <-chan struct{}, err error) {
	config := new(tls.Config)
	if base != nil {
		config = base.Clone()
	}
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(address) // it was dialled, so it is valid
	}
	tickets := &ticketWatcher{arrived: make(chan struct{})}
	config.ClientSessionCache = tickets
	var askedForCertificate bool
	config.GetClientCertificate = func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
		askedForCertificate = true
		for i := range config.Certificates {
			if request.SupportsCertificate(&config.Certificates[i]) == nil {
				return &config.Certificates[i], nil
			}
		}
		return new(tls.Certificate), nil
	}
	client := tls.Client(c.socket, config)
	c.stream = client
	if err := client.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	if askedForCertificate && client.ConnectionState().Version >= tls.VersionTLS13 {
		return tickets.arrived, nil
	}
	return nil, nil
}

// ticketWatcher is a tls.ClientSessionCache that stores nothing.
type ticketWatcher struct {
	once    sync.Once
	arrived chan struct{}
}

func (*ticketWatcher) Get(string) (*tls.ClientSessionState, bool) { return nil, false }

func (t *ticketWatcher) Put(_ string, session *tls.ClientSessionState) {
	if session != nil {
		t.once.Do(func() { close(t.arrived) })
	}
}
