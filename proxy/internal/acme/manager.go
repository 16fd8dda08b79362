// Package acme orders and renews certificates. Accounts, certificates and open challenges are replicated as
// policy.ACMEItem, so one node orders and any node answers the CA's tls-alpn-01 challenge.
//
// There is no lock across nodes. A node claims an order by writing the item's NextOrder on condition that
// the item is unchanged. The other nodes leave the host alone until that time.
//
// A CA limits what an account may ask, so there are two kinds of wait, and both are replicated:
//
//	one host's      the NextOrder of the host's item, after its order has failed
//	every host's    the NextOrder of the account's backoff item, after the CA has refused the account
//
// A node that cannot reach the CA waits alone. Manager.mu and account.mu are never held together, nor during a call.
package acme

import (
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

// Write applies a command to the cluster. When it returns, every reachable node has been given the result.
type Write func(context.Context, policy.Command) (policy.Result, error)

// Manager orders and renews the certificates of one node's listeners, and serves those of the whole cluster.
type Manager struct {
	write  Write
	ready  func() bool
	logger hclog.Logger
	// current is never nil. Only Update replaces it.
	current atomic.Pointer[certSet]

	// accounts is used only by run's goroutine. work counts the goroutines that run has started.
	accounts map[accountSettings]*account
	work     sync.WaitGroup

	// mu guards the fields below.
	mu     sync.Mutex
	wanted []*settings.ACME
	// stop is nil until run has been started. stopped is closed when run returns.
	stop    context.CancelFunc
	stopped chan struct{}
	// ordering holds the names of the items that this node is ordering.
	ordering map[string]bool
	// retryAt holds, by item name, when this node may order again. It keeps a wait that could not be replicated.
	retryAt map[string]time.Time
}

// certSet is the ACME items of one version of the policy, parsed. It never changes.
type certSet struct {
	state *policy.State
	items map[*policy.ACMEItem]parsedItem
}

type parsedItem struct{ certificate, challenge *tls.Certificate }

// New returns a Manager that orders nothing until Want is called, nor while ready is false.
func New(write Write, ready func() bool, logger hclog.Logger) *Manager {
	m := &Manager{write: write, ready: ready, logger: logger, ordering: map[string]bool{}, retryAt: map[string]time.Time{}}
	m.current.Store(&certSet{state: policy.NewState()})
	return m
}

// Update must be given every change of policy, in order.
func (m *Manager) Update(state *policy.State) {
	before := m.current.Load()
	next := &certSet{state, before.items}
	if !state.Same(before.state, policy.KindACME) {
		next.items = map[*policy.ACMEItem]parsedItem{}
		for item := range policy.All[*policy.ACMEItem](state) {
			known, found := before.items[item]
			if !found {
				known = parsedItem{parsePair(item.PEM), parsePair(item.Challenge)}
			}
			next.items[item] = known
		}
	}
	m.current.Store(next)
}

// parsePair returns nil if text holds no certificate.
func parsePair(text schema.Secret) *tls.Certificate {
	pair, err := tls.X509KeyPair([]byte(text), []byte(text))
	if err != nil {
		return nil
	}
	return &pair
}

// itemName names the item of a host, or of the account if host is empty. It includes the directory's URL,
// so that a staging CA's certificate is not served after a switch to the real CA.
func itemName(config *settings.ACME, host string) string { return host + "@" + config.DirectoryURL }

func (s *certSet) of(config *settings.ACME, host string) parsedItem {
	if !slices.Contains(config.Hosts, host) {
		return parsedItem{}
	}
	return s.items[policy.Get[*policy.ACMEItem](s.state, itemName(config, host))]
}

// Certificate implements certs.Issued.
func (m *Manager) Certificate(config *settings.ACME, host string) *tls.Certificate {
	return m.current.Load().of(config, host).certificate
}

// Challenge implements certs.Issued.
func (m *Manager) Challenge(config *settings.ACME, host string) *tls.Certificate {
	return m.current.Load().of(config, host).challenge
}

// Want sets the hosts that this node orders certificates for to those of listeners.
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
