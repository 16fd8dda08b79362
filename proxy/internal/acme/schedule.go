package acme

import (
	"cmp"
	"context"
	"crypto/tls"
	"maps"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	tickInterval = 500 * time.Millisecond
	// maxOrders bounds the orders that a node has under way with one account.
	maxOrders = 8
	// placeTimeout is how long the next host waits for the CA to accept or refuse an order.
	placeTimeout = 5 * time.Second
)

func (m *Manager) run(ctx context.Context) {
	defer close(m.stopped)
	defer m.work.Wait()
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			m.tick(ctx)
		}
	}
}

// tick gives each wanted account a goroutine that starts its orders, unless it still has one.
func (m *Manager) tick(ctx context.Context) {
	now := wallclock.Now()
	m.mu.Lock()
	wanted := m.wanted
	maps.DeleteFunc(m.retryAt, func(_ string, at time.Time) bool { return at.Before(now) })
	m.mu.Unlock()
	accounts := map[accountSettings]*account{}
	for _, config := range wanted {
		key := accountSettingsOf(config)
		if accounts[key] != nil {
			continue
		}
		a := m.accounts[key]
		if a == nil {
			a = newAccount(m, config)
		}
		accounts[key] = a
		if a.starting.CompareAndSwap(false, true) {
			m.work.Go(func() {
				defer a.starting.Store(false)
				m.startOrders(ctx, a)
			})
		}
	}
	m.accounts = accounts
}

// startOrders starts the account's orders that are due. Each waits until the CA has accepted or
// refused the one before, so that a CA which refuses them all is not asked for every host.
func (m *Manager) startOrders(ctx context.Context, a *account) {
	for ctx.Err() == nil && m.ready() && len(a.slots) < maxOrders && !a.isWaiting() {
		o := m.nextOrder(a)
		if o == nil {
			return
		}
		// Register before claiming the order, so that a node which cannot reach
		// the CA does not block the nodes that can.
		o.client = a.register(ctx)
		if o.client == nil {
			m.endOrder(o, time.Time{})
			return
		}
		a.slots <- struct{}{}
		m.work.Go(func() {
			defer func() { <-a.slots }()
			m.runOrder(ctx, o)
		})
		select {
		case <-o.placed.Done():
		case <-time.After(placeTimeout):
		}
	}
}

func (m *Manager) runOrder(ctx context.Context, o *order) {
	defer o.markPlaced()
	err := o.run(ctx)
	// A node that lost the claim may not see the other node's claim yet, so it too waits a tick.
	retryAt := wallclock.Now().Add(tickInterval)
	if err != nil && ctx.Err() == nil {
		retryAt = later(wallclock.Now().Add(minRetryDelay), o.retryAt)
		m.logger.Error(failureMessage, "host", o.host, "next_try", retryAt.UTC().Format(time.RFC3339), "error", describe(err))
	}
	m.endOrder(o, retryAt)
}

// nextOrder returns nil unless one of the account's certificates is missing or due for renewal, and no node is
// ordering it or backing off. The host with the fewest failures goes first. The caller must call endOrder.
func (m *Manager) nextOrder(a *account) *order {
	m.mu.Lock()
	defer m.mu.Unlock()
	current := m.current.Load()
	now := wallclock.Now()
	var next *policy.ACMEItem
	var nextHost string
	for _, config := range m.wanted {
		if accountSettingsOf(config) != accountSettingsOf(a.config) {
			continue
		}
		for _, host := range config.Hosts {
			name := itemName(config, host)
			item := cmp.Or(policy.Get[*policy.ACMEItem](current.state, name), &policy.ACMEItem{Name: name})
			waiting := m.ordering[name] || now.Before(item.NextOrder.Time) || now.Before(m.retryAt[name])
			if !waiting && isDue(current.items[item].certificate, now) && (next == nil || item.Failures < next.Failures) {
				next = item
				nextHost = host
			}
		}
	}
	if next == nil {
		return nil
	}
	m.ordering[next.Name] = true
	return newOrder(a, nextHost, *next, current.state.Record(policy.RefOf(next)))
}

func (m *Manager) endOrder(o *order, retryAt time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.ordering, o.item.Name)
	m.retryAt[o.item.Name] = retryAt
}

// isDue reports whether there is no certificate, or less than a third of its lifetime is left.
func isDue(certificate *tls.Certificate, now time.Time) bool {
	if certificate == nil {
		return true
	}
	leaf := certificate.Leaf
	return leaf.NotAfter.Sub(now) < leaf.NotAfter.Sub(leaf.NotBefore)/3
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
