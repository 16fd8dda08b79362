// Package relay forwards the traffic between the nodes of a test cluster, so that a test can cut or slow their
// links without privileges. Each node advertises the address of its relay.
package relay

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"
	"time"
)

// callerPrefix starts the ALPN protocol in which a dialling node gives its name. The relay reads it from the
// TLS ClientHello.
const callerPrefix = "authd-from/"

// Network is the relays of one cluster. A cut link holds back what is sent, as
// TCP would, and delivers it late once it is healed.
type Network struct {
	t testing.TB

	// mu guards the fields below.
	mu sync.Mutex
	// targets holds the real address of each node.
	targets map[string]string
	// owners holds the node to which each relay's address leads.
	owners map[string]string
	// cut holds the directions that are blocked. An empty name matches every node.
	cut    map[link]bool
	delay  time.Duration
	healed chan struct{} // closed and replaced by Reconnect
}

type link struct{ from, to string }

// New returns a network that closes with the test.
func New(t testing.TB) *Network {
	return &Network{t: t, targets: map[string]string{}, owners: map[string]string{}, cut: map[link]bool{}, healed: make(chan struct{})}
}

// Listen opens a relay to a node, and returns its address.
func (n *Network) Listen(node string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		n.t.Fatal(err)
	}
	address := listener.Addr().String()
	n.Assign(address, node)
	// The test's own context ends too soon: nodes still talk while they are stopped.
	ctx, cancel := context.WithCancel(context.Background())
	n.t.Cleanup(func() { cancel(); _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			n.mu.Lock()
			owner := n.owners[address]
			n.mu.Unlock()
			go n.serve(ctx, conn, owner)
		}
	}()
	return address
}

// Assign makes new connections to a relay's address lead to another node, or with an empty name to none.
func (n *Network) Assign(address, node string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.owners[address] = node
}

// Route says where a node really listens. An empty address says that it is down.
func (n *Network) Route(node, address string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.targets[node] = address
}

// Cut stops what one node sends to another.
func (n *Network) Cut(from, to string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut[link{from, to}] = true
}

// Isolate cuts a node off from all others, both ways.
func (n *Network) Isolate(node string) {
	n.Cut(node, "")
	n.Cut("", node)
}

// Delay slows every link by d each way.
func (n *Network) Delay(d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.delay = d
}

// Heal ends every cut and delay.
func (n *Network) Heal() {
	n.Delay(0)
	n.Reconnect()
}

// Reconnect ends every cut.
func (n *Network) Reconnect() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.cut)
	close(n.healed)
	n.healed = make(chan struct{})
}

// pass blocks while l is cut, and then until the delay after sent is over. It returns false if ctx ends during
// a cut.
func (n *Network) pass(ctx context.Context, l link, sent time.Time) bool {
	for {
		n.mu.Lock()
		cut := n.cut[l] || n.cut[link{l.from, ""}] || n.cut[link{"", l.to}]
		delay := n.delay
		healed := n.healed
		n.mu.Unlock()
		if !cut {
			time.Sleep(time.Until(sent.Add(delay)))
			return true
		}
		select {
		case <-healed:
		case <-ctx.Done():
			return false
		}
	}
}

func (n *Network) serve(ctx context.Context, caller net.Conn, node string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = caller.Close() })
	hello, err := readRecord(caller)
	out := link{callerOf(hello), node}
	if err != nil || !n.pass(ctx, out, time.Now()) {
		return
	}
	n.mu.Lock()
	address := n.targets[node]
	n.mu.Unlock()
	if address == "" {
		return
	}
	callee, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = callee.Close() })
	go func() {
		defer cancel()
		n.carry(ctx, link{node, out.from}, callee, caller)
	}()
	n.carry(ctx, out, io.MultiReader(bytes.NewReader(hello), caller), callee)
}

// carry copies one direction of a connection. A cut link holds back the end of the stream as well as the data.
func (n *Network) carry(ctx context.Context, l link, from io.Reader, to io.Writer) {
	type chunk struct {
		data []byte
		sent time.Time
	}
	chunks := make(chan chunk, 256)
	go func() {
		defer close(chunks)
		buffer := make([]byte, 32<<10)
		for err := error(nil); err == nil; {
			var size int
			size, err = from.Read(buffer)
			select {
			case chunks <- chunk{bytes.Clone(buffer[:size]), time.Now()}:
			case <-ctx.Done():
				return
			}
		}
	}()
	for c := range chunks {
		if !n.pass(ctx, l, c.sent) {
			return
		}
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}

func readRecord(r io.Reader) ([]byte, error) {
	header := make([]byte, 5)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, err
	}
	body := make([]byte, binary.BigEndian.Uint16(header[3:]))
	_, err := io.ReadFull(r, body)
	return append(header, body...), err
}

// callerOf relies on each protocol's name following a byte that holds its length.
func callerOf(hello []byte) string {
	at := bytes.Index(hello, []byte(callerPrefix))
	if at < 1 {
		return "unknown"
	}
	return string(hello[at+len(callerPrefix) : at+int(hello[at-1])])
}
