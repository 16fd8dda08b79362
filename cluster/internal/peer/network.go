// Package peer connects the nodes of a cluster: one port, mutual TLS derived
// from the cluster key, and a hello that says who is calling and what for.
package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	handshakeTimeout = 5 * time.Second
	maxHandshakes    = 256
	acceptRetryDelay = 50 * time.Millisecond
)

// Config describes one node's end of the network.
type Config struct {
	Self   Identity // an empty Address means the address that Bind resolves to
	Bind   string   // empty for a node that stands alone and opens no port
	Keys   []string // the preferred key first
	Logger hclog.Logger
}

// Network is one node's end of the peer network.
type Network struct {
	keys      *keyring
	socket    net.Listener
	listeners map[Service]*Listener
	logger    hclog.Logger
	closed    context.Context
	cancel    context.CancelFunc

	mu    sync.Mutex
	self  Identity
	known map[string]Identity // members of this cluster, as they last introduced themselves
}

// Listen opens the peer port.
func Listen(config Config) (*Network, error) {
	n := &Network{
		listeners: map[Service]*Listener{},
		logger:    logdedup.Logger(config.Logger),
		self:      config.Self,
		known:     map[string]Identity{},
	}
	if config.Bind != "" {
		if err := n.bind(config); err != nil {
			return nil, err
		}
	}
	n.closed, n.cancel = context.WithCancel(context.Background())
	for _, service := range []Service{Discovery, Raft, Control, Ledger} {
		n.listeners[service] = newListener(n.closed, n.self.Address)
	}
	if n.socket != nil {
		go n.accept()
	}
	return n, nil
}

func (n *Network) bind(config Config) (err error) {
	n.keys, err = newKeyring(config.Self.NodeID, config.Keys)
	if err != nil {
		return err
	}
	n.socket, err = net.Listen("tcp", config.Bind)
	if err != nil {
		return fmt.Errorf("open the peer port: %w", err)
	}
	if n.self.Address == "" {
		n.self.Address = config.Bind
		if strings.HasSuffix(config.Bind, ":0") {
			n.self.Address = n.socket.Addr().String()
		}
	}
	host, _, err := net.SplitHostPort(n.self.Address)
	if err != nil || host == "" || net.ParseIP(host).IsUnspecified() {
		_ = n.socket.Close()
		return fmt.Errorf("other nodes cannot dial %q: set cluster.advertise to a host and port that they can", n.self.Address)
	}
	return nil
}

// Close closes the port and every connection. Once it returns, nothing more
// leaves this node.
func (n *Network) Close() {
	n.cancel()
	if n.socket != nil {
		_ = n.socket.Close()
	}
}

// Self returns this node's identity.
func (n *Network) Self() Identity {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.self
}

// SetClusterID opens the services that are for members only.
func (n *Network) SetClusterID(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.self.ClusterID = id
}

// Lookup returns what a member last said about itself. That is fresher than
// the replicated configuration, which cannot change while there is no leader.
func (n *Network) Lookup(nodeID string) (Identity, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if nodeID == n.self.NodeID {
		return n.self, true
	}
	identity, ok := n.known[nodeID]
	return identity, ok
}

// KnownMembers returns the cluster members that this node has spoken to.
func (n *Network) KnownMembers() []Identity {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.known))
}

func (n *Network) remember(other Identity) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if other.ClusterID != "" && (n.self.ClusterID == "" || n.self.ClusterID == other.ClusterID) {
		n.known[other.NodeID] = other
	}
}

// Listener returns the incoming connections of one service. Each is a *Conn.
func (n *Network) Listener(service Service) *Listener { return n.listeners[service] }

// IdleListener returns a listener that never yields a connection, for a user of the
// network that only dials.
func (n *Network) IdleListener() *Listener { return newListener(n.closed, n.Self().Address) }

// Target is a node to dial. Without a NodeID, whoever is at Address will do.
type Target struct {
	NodeID  string
	Address string // used unless the node has announced another
}

// Dial connects to a service of another node. Host names are resolved anew.
func (n *Network) Dial(ctx context.Context, target Target, service Service) (*Conn, error) {
	if n.keys == nil {
		return nil, errors.New("this node has no cluster block")
	}
	if known, ok := n.Lookup(target.NodeID); ok {
		target.Address = known.Address
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	defer context.AfterFunc(n.closed, cancel)()

	socket, err := new(net.Dialer).DialContext(ctx, "tcp", target.Address)
	if err != nil {
		return nil, err
	}
	interrupt := context.AfterFunc(ctx, func() { _ = socket.Close() })
	conn := n.track(socket, tls.Client(socket, n.keys.client))
	err = n.dialHandshake(conn, target, service)
	if !interrupt() {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("peer %s: %w", target.Address, err)
	}
	return conn, nil
}

func (n *Network) dialHandshake(conn *Conn, target Target, service Service) error {
	ours := hello{Version: protocolVersion, From: n.Self(), To: target.NodeID, Service: service}
	if err := writeHello(conn, ours); err != nil {
		// crypto/tls has no type for an alert that it received.
		if strings.HasSuffix(err.Error(), "tls: no application protocol") {
			n.logRefusal("a peer refused this node", target.Address, ErrWrongKey)
			return ErrWrongKey
		}
		return err
	}
	theirs, err := readHello(conn)
	if err != nil {
		return err
	}
	if err := checkHellos(ours, theirs); err != nil {
		n.logRefusal("a peer refused this node", target.Address, err)
		return err
	}
	conn.Remote = theirs.From
	n.remember(theirs.From)
	return nil
}

func (n *Network) accept() {
	handshakes := make(chan struct{}, maxHandshakes)
	for n.closed.Err() == nil {
		socket, err := n.socket.Accept()
		if err != nil {
			if !errors.Is(err, net.ErrClosed) {
				n.logger.Warn("cannot accept on the peer port", "error", err)
				time.Sleep(acceptRetryDelay)
			}
			continue
		}
		handshakes <- struct{}{}
		go func() {
			defer func() { <-handshakes }()
			n.acceptHandshake(socket)
		}()
	}
}

// acceptHandshake runs the handshake of an incoming connection and hands it on.
func (n *Network) acceptHandshake(socket net.Conn) {
	var refusal error
	conn := n.track(socket, tls.Server(socket, &tls.Config{
		GetConfigForClient: func(info *tls.ClientHelloInfo) (*tls.Config, error) {
			config, shared := n.keys.serverFor(info.SupportedProtos)
			if !shared {
				refusal = fmt.Errorf("caller %q: %w", claimedCaller(info.SupportedProtos), ErrWrongKey)
			}
			return config, nil
		},
	}))
	timeout := time.AfterFunc(handshakeTimeout, func() { _ = socket.Close() })
	defer timeout.Stop()

	ours := hello{Version: protocolVersion, From: n.Self()}
	theirs, err := readHello(conn)
	if err == nil {
		err = writeHello(conn, ours)
	}
	if err == nil {
		refusal = checkHellos(theirs, ours)
		if refusal == nil || errors.Is(refusal, errNotJoined) {
			// The leader's call is how a wiped node with no peers to ask
			// learns that it has a cluster to go back to.
			n.remember(theirs.From)
		}
	}
	if refusal != nil {
		host, _, _ := net.SplitHostPort(socket.RemoteAddr().String())
		n.logRefusal("refused a peer", host, refusal)
	}
	conn.Remote = theirs.From
	listener := n.listeners[theirs.Service]
	if err != nil || refusal != nil || listener == nil || !listener.deliver(conn) {
		_ = conn.Close()
	}
}

func (n *Network) logRefusal(message, address string, reason error) {
	if !errors.Is(reason, errNotJoined) {
		n.logger.Warn(message, "address", address, "reason", reason)
	}
}
