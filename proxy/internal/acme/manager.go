// Package acme orders and renews certificates. Accounts, certificates and open
// challenges are replicated, so one node orders and any node answers.
package acme

import (
	"cmp"
	"context"
	"crypto/tls"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// Write applies a command to the cluster. When it returns, every node in touch has been given the result.
type Write func(context.Context, policy.Command) (policy.Result, error)

// Manager keeps a node's hosts in certificates.
type Manager struct {
	write  Write
	ready  func() bool
	logger hclog.Logger
	held   atomic.Pointer[holdings]

	mu     sync.Mutex
	wanted []*settings.ACME
	// stop is nil until something is wanted.
	stop    context.CancelFunc
	stopped chan struct{}

	// resting holds, by item, when this node may try again. Only run uses it.
	resting map[string]time.Time
}

// holdings is the cluster's items, parsed. It never changes.
type holdings struct {
	state *policy.State
	items map[*policy.ACMEItem]parsed
}

type parsed struct{ certificate, challenge *tls.Certificate }

// New returns a Manager that orders nothing until Want is called, nor while ready is false.
func New(write Write, ready func() bool, logger hclog.Logger) *Manager {
	m := &Manager{write: write, ready: ready, logger: logger, resting: map[string]time.Time{}}
	m.held.Store(&holdings{state: policy.NewState()})
	return m
}

// Update must be given every change of policy, in order.
func (m *Manager) Update(state *policy.State) {
	before := m.held.Load()
	next := &holdings{state, before.items}
	if !state.Same(before.state, policy.KindACME) {
		next.items = map[*policy.ACMEItem]parsed{}
		for item := range policy.All[*policy.ACMEItem](state) {
			known, found := before.items[item]
			if !found {
				known = parsed{parsePair(item.PEM), parsePair(item.Challenge)}
			}
			next.items[item] = known
		}
	}
	m.held.Store(next)
}

// parsePair returns nil if text holds no certificate.
func parsePair(text schema.Secret) *tls.Certificate {
	pair, err := tls.X509KeyPair([]byte(text), []byte(text))
	if err != nil {
		return nil
	}
	return &pair
}

// itemName keeps a test authority's certificate from passing for a real one. An account has no host.
func itemName(from *settings.ACME, host string) string { return host + "@" + from.DirectoryURL }

func (h *holdings) of(from *settings.ACME, host string) parsed {
	if !slices.Contains(from.Hosts, host) {
		return parsed{}
	}
	return h.items[policy.Get[*policy.ACMEItem](h.state, itemName(from, host))]
}

// Certificate implements certs.Issued.
func (m *Manager) Certificate(from *settings.ACME, host string) *tls.Certificate {
	return m.held.Load().of(from, host).certificate
}

// Challenge implements certs.Issued.
func (m *Manager) Challenge(from *settings.ACME, host string) *tls.Certificate {
	return m.held.Load().of(from, host).challenge
}

// Want replaces the hosts that this node sees to by those of listeners.
func (m *Manager) Want(listeners []settings.Listener) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.wanted = nil
	for _, l := range listeners {
		if l.TLS != nil && l.TLS.ACME != nil {
			m.wanted = append(m.wanted, l.TLS.ACME)
		}
	}
	if m.stop == nil && m.wanted != nil && m.write != nil {
		var ctx context.Context
		ctx, m.stop = context.WithCancel(context.Background())
		m.stopped = make(chan struct{})
		go m.run(ctx)
	}
}

// Close gives up any order that is under way.
func (m *Manager) Close() {
	m.mu.Lock()
	stop := m.stop
	stopped := m.stopped
	m.mu.Unlock()
	if stop != nil {
		stop()
		<-stopped
	}
}

func (m *Manager) run(ctx context.Context) {
	defer close(m.stopped)
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		m.mu.Lock()
		wanted := m.wanted
		m.mu.Unlock()
		for _, from := range wanted {
			for _, host := range from.Hosts {
				m.tend(ctx, from, host)
			}
		}
	}
}

// tend orders the host's certificate if it is due and no other node is at it.
func (m *Manager) tend(ctx context.Context, from *settings.ACME, host string) {
	held := m.held.Load()
	name := itemName(from, host)
	now := time.Now()
	item := cmp.Or(policy.Get[*policy.ACMEItem](held.state, name), &policy.ACMEItem{Name: name})
	if !isDue(held.items[item].certificate, now) || now.Before(item.NextOrder.Time) || now.Before(m.resting[name]) || !m.ready() {
		return
	}
	o := &order{manager: m, from: from, host: host, item: *item, record: held.state.Record(policy.RefOf(item))}
	if err := o.run(ctx); err != nil && ctx.Err() == nil {
		m.resting[name] = time.Now().Add(shortestRest)
		m.logger.Error("cannot get a certificate, and will try again", "host", host, "error", err)
	}
}

// isDue leaves a third of a certificate's life for renewing it.
func isDue(certificate *tls.Certificate, now time.Time) bool {
	if certificate == nil {
		return true
	}
	leaf := certificate.Leaf
	return leaf.NotAfter.Sub(now) < leaf.NotAfter.Sub(leaf.NotBefore)/3
}
