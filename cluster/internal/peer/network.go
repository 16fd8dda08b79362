// Package peer connects the nodes of a cluster over one port.
//
// Every connection uses mutual TLS, with a certificate that each node derives
// from the cluster key. That proves that the other end has the cluster key, not
// which node it is. Each end then sends a hello with its Identity, and the
// dialer's names a Service. The connection is closed if the hellos show
// different clusters or protocol versions, or a node other than the one that was
// dialled. Otherwise it goes to that service's Listener.
//
// Raft and the ledger run their own protocols over a Conn. The Discovery and
// Control services carry calls: see RPC.
package peer

import (
	"cmp"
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
	"github.com/authd-proxy/authd/internal/timescale"
)

const (
	handshakeTimeout = 5 * time.Second
	maxHandshakes    = 256
	acceptRetryDelay = 50 * time.Millisecond
)

// Config describes one node's end of the network.
type Config struct {
	Self   Identity // an empty Address means the address that Bind resolves to
	Bind   string   // empty for a standalone node, which opens no port
	Keys   []string // the cluster keys, the preferred one first
	Logger hclog.Logger
	// ReplicationKeys are for the Replication service, the preferred one first. Without any, it is closed.
	ReplicationKeys []string
	// Multiplier stretches the time for a handshake.
	Multiplier timescale.Multiplier
}

// Network is one node's end of the peer network.
type Network struct {
	// keys and socket are nil on a standalone node.
	keys   *keyring
	socket net.Listener
	// replicationKeys is nil on a node without replication.
	replicationKeys *keyring

	multiplier timescale.Multiplier

	// listeners does not change after Listen, so it needs no lock.
	listeners map[Service]*Listener
	logger    hclog.Logger
	// closed is cancelled by Close, which closes every listener and connection.
	closed context.Context
	cancel context.CancelFunc

	mu   sync.Mutex // guards the fields below
	self Identity
	// known holds, by node id, the last hello of each node of this cluster, or
	// of any cluster while this node has none. Only ForgetExcept removes from it.
	known map[string]Identity
	// outages holds the nodes that Raft has failed to dial since their last hello.
	outages map[string]outage
}

// Listen opens the peer port.
func Listen(config Config) (*Network, error) {
	n := &Network{
		listeners: map[Service]*Listener{},
		logger:    logdedup.Logger(config.Logger),
		self:      config.Self,
		known:     map[string]Identity{},
		outages:   map[string]outage{},
	}
	n.multiplier = config.Multiplier
	if len(config.ReplicationKeys) > 0 {
		var err error
		n.replicationKeys, err = newKeyring(config.Self.NodeID, config.ReplicationKeys, replicationKeys)
		if err != nil {
			return nil, err
		}
	}
	if config.Bind != "" {
		if err := n.bind(config); err != nil {
			return nil, err
		}
	}
	n.closed, n.cancel = context.WithCancel(context.Background())
	for _, service := range []Service{Discovery, Raft, Control, Ledger, Replication} {
		n.listeners[service] = newListener(n.closed, n.self.Address)
	}
	if n.socket != nil {
		go n.accept()
	}
	return n, nil
}

func (n *Network) bind(config Config) (err error) {
	n.keys, err = newKeyring(config.Self.NodeID, config.Keys, clusterKeys)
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

// SetClusterID puts the cluster id into this node's hellos, which enables the
// services that are for members only.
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
	delete(n.outages, other.NodeID)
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
// Raft dials a dead member without pause, so its dials are subject to backoff.
func (n *Network) Dial(ctx context.Context, target Target, service Service) (*Conn, error) {
	if service != Raft {
		return n.dial(ctx, target, service)
	}
	if err := n.admitDial(target.NodeID, time.Now()); err != nil {
		return nil, err
	}
	conn, err := n.dial(ctx, target, service)
	if err != nil && !errors.Is(err, errNotJoined) {
		n.noteFailedDial(target.NodeID, err, time.Now())
	}
	return conn, err
}

func (n *Network) dial(ctx context.Context, target Target, service Service) (*Conn, error) {
	keys, _ := n.keysFor(service)
	if keys == nil {
		return nil, errors.New("this node has no cluster block")
	}
	if known, ok := n.Lookup(target.NodeID); ok {
		target.Address = known.Address
	}
	ctx, cancel := context.WithTimeout(ctx, n.multiplier.Scale(handshakeTimeout))
	defer cancel()
	defer context.AfterFunc(n.closed, cancel)()

	socket, err := connect(ctx, target.Address)
	if err != nil {
		return nil, err
	}
	interrupt := context.AfterFunc(ctx, func() { _ = socket.Close() })
	turns := &turnSocket{Conn: socket, handshake: ctx}
	conn := n.track(socket, tls.Client(turns, keys.client))
	if err = turns.takeTurn(); err == nil {
		err = n.dialHandshake(conn, target, service)
	}
	turns.endHandshake()
	if !interrupt() {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("peer %s: %w", target.Address, err)
	}
	return conn, nil
}

// dialHandshake runs the TLS handshake and exchanges hellos, on the dialer's
// side.
func (n *Network) dialHandshake(conn *Conn, target Target, service Service) error {
	ours := hello{Version: protocolVersion, From: n.Self(), To: target.NodeID, Service: service}
	if err := writeHello(conn, ours); err != nil {
		// crypto/tls has no type for an alert that it received.
		if strings.HasSuffix(err.Error(), "tls: no application protocol") {
			_, wrongKey := n.keysFor(service)
			n.logRefusal("a peer refused this node", target.Address, wrongKey)
			return wrongKey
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
	if service != Replication {
		n.remember(theirs.From)
	}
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

// acceptHandshake runs the TLS handshake and exchanges hellos on an incoming
// connection, and passes it to the listener of its service.
func (n *Network) acceptHandshake(socket net.Conn) {
	ctx, cancel := context.WithTimeout(n.closed, n.multiplier.Scale(handshakeTimeout))
	defer cancel()
	interrupt := context.AfterFunc(ctx, func() { _ = socket.Close() })
	defer interrupt()

	var refusal error
	var isReplicationKey bool
	turns := &turnSocket{Conn: socket, handshake: ctx, progress: accepting}
	conn := n.track(socket, tls.Server(turns, &tls.Config{
		GetConfigForClient: func(info *tls.ClientHelloInfo) (*tls.Config, error) {
			var config *tls.Config
			config, isReplicationKey, refusal = n.serverFor(info.SupportedProtos)
			return config, nil
		},
	}))

	ours := hello{Version: protocolVersion, From: n.Self()}
	theirs, err := readHello(conn)
	turns.endHandshake()
	if err == nil {
		err = writeHello(conn, ours)
	}
	if err == nil {
		refusal = cmp.Or(checkKeyUse(theirs.Service, isReplicationKey), checkHellos(theirs, ours))
		if !isReplicationKey && (refusal == nil || errors.Is(refusal, errNotJoined)) {
			// Remember a member even if this node has not joined yet. A wiped node
			// with no peers configured finds its cluster only when the leader dials it.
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

// logRefusal logs why a connection was refused, except for errNotJoined, which
// is normal while a node joins.
func (n *Network) logRefusal(message, address string, reason error) {
	if !errors.Is(reason, errNotJoined) {
		n.logger.Warn(message, "address", address, "reason", reason)
	}
}
