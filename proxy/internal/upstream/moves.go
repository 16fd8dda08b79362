package upstream

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

const (
	// nameCheckInterval is how often the name of an endpoint that is in use is looked up again.
	nameCheckInterval = 10 * time.Second
	nameCheckTimeout  = 10 * time.Second
)

// nameWatch notices that a server's name has moved to another address. A name is otherwise
// looked up only for a new connection, and steady traffic never needs one.
type nameWatch struct {
	// due is the monotime.Time of the next check.
	due atomic.Int64

	// mu guards dialled.
	mu sync.Mutex
	// dialled holds the addresses that the endpoint has connected to since its connections were last retired.
	dialled map[string]bool
}

// newNameWatch returns nil for an endpoint that has no name, or keeps no connections.
func newNameWatch(key endpointKey) *nameWatch {
	if _, err := netip.ParseAddrPort(key.address); err == nil || key.network != "tcp" || key.maxIdle == 0 {
		return nil
	}
	w := &nameWatch{dialled: map[string]bool{}}
	w.due.Store(int64(monotime.Now().Add(nameCheckInterval)))
	return w
}

func (w *nameWatch) noteDialled(address net.Addr) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.dialled) < policy.MaxServers {
		w.dialled[address.String()] = true
	}
}

// moved reports whether an address that was dialled is not among current. If so it starts afresh.
func (w *nameWatch) moved(current map[string]bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for address := range w.dialled {
		if !current[address] {
			clear(w.dialled)
			return true
		}
	}
	return false
}

// checkNameIfDue does not wait for the check.
func (e *endpoint) checkNameIfDue() {
	w := e.nameWatch
	if w == nil {
		return
	}
	at := monotime.Now()
	if due := w.due.Load(); int64(at) >= due && w.due.CompareAndSwap(due, int64(at.Add(nameCheckInterval))) {
		go e.checkName()
	}
}

// checkName keeps the connections if the look-up fails, so that an outage of DNS does not become one of the backend.
func (e *endpoint) checkName() {
	ctx, cancel := context.WithTimeout(context.Background(), nameCheckTimeout)
	defer cancel()
	if current, known := e.currentAddresses(ctx); known && e.nameWatch.moved(current) {
		e.retireConnections()
	}
}

// currentAddresses leaves out the SRV targets that cannot be looked up. known is false if DNS has told nothing.
func (e *endpoint) currentAddresses(ctx context.Context) (current map[string]bool, known bool) {
	resolvers := resolversAt(strings.Fields(e.dnsServers))
	targets := []address{{dial: e.address}}
	if e.srv.srv {
		var err error
		targets, err = e.srv.resolve(ctx, resolvers)
		if errors.Is(err, errWithdrawn) {
			return nil, true
		}
	}
	current = map[string]bool{}
	for _, target := range targets {
		name, port, _ := net.SplitHostPort(target.dial)
		found, _ := lookup{name: name, port: port}.resolve(ctx, resolvers)
		for _, a := range found {
			current[a.dial] = true
		}
	}
	return current, len(current) > 0
}
