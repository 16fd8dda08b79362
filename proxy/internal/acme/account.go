package acme

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/acme"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// registrationLifetime is how long a node orders without reading ca_file and the directory again.
	registrationLifetime = 10 * time.Minute
	// maxRefusedHosts is how many hosts in a row the CA may refuse before the fault counts as the account's.
	maxRefusedHosts = 3
	// maxUnreachableDelay bounds the backoff of a node that cannot reach the CA, whose tries cost the CA nothing.
	maxUnreachableDelay = 5 * time.Minute
)

// accountSettings is an acme block without its hosts. Listeners that agree on it share one account.
type accountSettings struct {
	directoryURL, email, keyID string
	hmacKey                    schema.Secret
	caFile                     schema.Path
}

func accountSettingsOf(c *settings.ACME) accountSettings {
	return accountSettings{c.DirectoryURL, c.Email, c.EABKeyID, c.EABHMACKey, c.CAFile}
}

// account is one node's use of the cluster's account with a CA.
type account struct {
	manager *Manager
	// config is any of the blocks that name the account. Its hosts mean nothing here.
	config *settings.ACME
	// backoffName names the item that holds the wait of every host. It depends on
	// what the node registers with, so that a corrected setting is tried at once.
	backoffName string
	// starting is set while startOrders runs. slots holds a value for each order under way.
	starting atomic.Bool
	slots    chan struct{}

	// mu guards the fields below.
	mu sync.Mutex
	// client is registered, and may be used for new orders until clientExpires.
	client        *acme.Client
	clientExpires time.Time
	// refused holds the hosts that the CA has refused since it last accepted an order.
	refused map[string]bool
	// failures and retryAt are this node's own backoff, which holds even if the cluster cannot be written to.
	failures uint32
	retryAt  time.Time
}

func newAccount(m *Manager, config *settings.ACME) *account {
	digest := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", config.Email, config.EABKeyID, string(config.EABHMACKey)))
	// No host name holds a colon.
	name := itemName(config, fmt.Sprintf("backoff:%x", digest[:8]))
	return &account{manager: m, config: config, backoffName: name, slots: make(chan struct{}, maxOrders), refused: map[string]bool{}}
}

// sharedBackoff returns the cluster's backoff, and its record, which is nil if there is none.
func (a *account) sharedBackoff() (policy.ACMEItem, *policy.Record) {
	state := a.manager.current.Load().state
	item := cmp.Or(policy.Get[*policy.ACMEItem](state, a.backoffName), &policy.ACMEItem{Name: a.backoffName})
	return *item, state.Record(policy.RefOf(item))
}

func (a *account) isWaiting() bool {
	shared, _ := a.sharedBackoff()
	a.mu.Lock()
	defer a.mu.Unlock()
	return wallclock.Now().Before(later(shared.NextOrder.Time, a.retryAt))
}

// register returns a client whose account the CA knows. After a failure it backs off, and returns nil.
func (a *account) register(running context.Context) *acme.Client {
	a.mu.Lock()
	client := a.client
	expires := a.clientExpires
	a.mu.Unlock()
	if wallclock.Now().Before(expires) {
		return client
	}
	ctx, cancel := context.WithTimeout(running, orderTimeout)
	defer cancel()
	var retryAt time.Time
	client, err := a.newRegisteredClient(watchRetryAfter(ctx, &retryAt))
	if err != nil {
		if running.Err() == nil {
			a.backOff(err, retryAt)
		}
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.client = client
	a.clientExpires = wallclock.Now().Add(registrationLifetime)
	return client
}

func (a *account) newRegisteredClient(ctx context.Context) (*acme.Client, error) {
	key, err := a.privateKey(ctx)
	if err != nil {
		return nil, err
	}
	client, err := newClient(a.config, key)
	if err != nil {
		return nil, err
	}
	wanted := &acme.Account{}
	if a.config.Email != "" {
		wanted.Contact = []string{"mailto:" + a.config.Email}
	}
	if a.config.EABKeyID != "" {
		wanted.ExternalAccountBinding = &acme.ExternalAccountBinding{KID: a.config.EABKeyID, Key: a.config.DecodedHMACKey()}
	}
	_, err = client.Register(ctx, wanted, acme.AcceptTOS)
	switch {
	case err == nil || errors.Is(err, acme.ErrAccountAlreadyExists):
		return client, nil
	case isProblem(err, "externalAccountRequired") && a.config.EABKeyID == "":
		return nil, fmt.Errorf("the CA needs an external account binding, so set eab_key_id and eab_hmac_key: %w", err)
	}
	return nil, fmt.Errorf("registering the account: %w", err)
}

// privateKey returns the private key of the cluster's account with the
// CA. The first node that needs it creates it.
func (a *account) privateKey(ctx context.Context) (crypto.Signer, error) {
	name := itemName(a.config, "")
	stored := func() *policy.ACMEItem { return policy.Get[*policy.ACMEItem](a.manager.current.Load().state, name) }
	if stored() == nil {
		key, err := newKey()
		if err != nil {
			return nil, err
		}
		text, err := encode(key, nil)
		if err != nil {
			return nil, err
		}
		if _, err := a.manager.put(ctx, policy.ACMEItem{Name: name, PEM: text}, nil); err != nil && !errors.Is(err, errWriteConflict) {
			return nil, err
		}
	}
	if account := stored(); account != nil {
		if block, _ := pem.Decode([]byte(account.PEM)); block != nil {
			return x509.ParseECPrivateKey(block.Bytes)
		}
	}
	return nil, errors.New("the cluster holds no private key for its ACME account")
}

// noteOrder takes the CA's answer to a new order. CAs do not say in one way whether they refuse
// the host or the whole account, so refusals of several hosts in a row count as the account's.
func (a *account) noteOrder(ctx context.Context, host string, err error) {
	if err == nil {
		a.endBackoff(ctx)
		return
	}
	if errors.Is(ctx.Err(), context.Canceled) || blamesHost(err, host) {
		return
	}
	a.mu.Lock()
	a.refused[host] = true
	refused := len(a.refused)
	if isProblem(err, "accountDoesNotExist") {
		a.clientExpires = time.Time{}
	}
	a.mu.Unlock()
	if refused >= maxRefusedHosts {
		// A Retry-After may still be meant for the one host, so only that host keeps it.
		a.backOff(fmt.Errorf("the orders of %d hosts in a row have failed: %w", refused, err), time.Time{})
	}
}

// blamesHost reports whether err is the CA's refusal of this host in particular.
func blamesHost(err error, host string) bool {
	var refusal *acme.Error
	if errors.As(err, &refusal) && strings.Contains(strings.ToLower(refusal.Detail), host) {
		return true
	}
	return isProblem(err, "rejectedIdentifier", "unsupportedIdentifier", "caa", "dns")
}

// isProblem reports whether err is a refusal of one of these types, which RFC 8555 lists in section 6.7.
func isProblem(err error, types ...string) bool {
	var refusal *acme.Error
	return errors.As(err, &refusal) && slices.ContainsFunc(types, func(name string) bool {
		return strings.EqualFold(refusal.ProblemType, "urn:ietf:params:acme:error:"+name)
	})
}

// backOff makes every host wait, at least until notBefore. The other nodes wait too if err is the CA's own answer.
func (a *account) backOff(err error, notBefore time.Time) {
	answered := errors.As(err, new(*acme.Error))
	shared, _ := a.sharedBackoff()
	a.mu.Lock()
	failures := a.failures
	delay := min(retryDelay(failures), maxUnreachableDelay)
	if answered {
		// If the cluster is waiting already, another node has counted this round's failure.
		if shared.Failures > 0 && wallclock.Now().Before(shared.NextOrder.Time) {
			shared.Failures--
		}
		failures = max(failures, shared.Failures)
		delay = retryDelay(failures)
	}
	retryAt := later(notBefore, wallclock.Now().Add(delay))
	a.failures = failures + 1
	a.retryAt = later(a.retryAt, retryAt)
	a.clientExpires = time.Time{}
	a.mu.Unlock()
	if answered {
		err = errors.Join(err, a.shareBackoff(failures+1, retryAt))
	}
	a.manager.logger.Error(failureMessage, "directory", a.config.DirectoryURL, "next_try", retryAt.UTC().Format(time.RFC3339), "error", describe(err))
}

// shareBackoff never shortens the cluster's wait.
func (a *account) shareBackoff(failures uint32, retryAt time.Time) (err error) {
	const maxTries = 3
	ctx, cancel := context.WithTimeout(context.Background(), saveTimeout)
	defer cancel()
	for range maxTries {
		item, record := a.sharedBackoff()
		item.Failures = max(item.Failures, failures)
		item.NextOrder.Time = later(item.NextOrder.Time, retryAt).UTC()
		_, err = a.manager.put(ctx, item, record)
		if !errors.Is(err, errWriteConflict) {
			break
		}
	}
	return err
}

// endBackoff forgets past failures. It leaves a wait that has not run out, which began after the accepted order did.
func (a *account) endBackoff(ctx context.Context) {
	a.mu.Lock()
	clear(a.refused)
	a.failures = 0
	a.mu.Unlock()
	if item, record := a.sharedBackoff(); record != nil && !wallclock.Now().Before(item.NextOrder.Time) {
		// If this fails, the next accepted order tries again.
		_, _ = a.manager.write(ctx, policy.Command{Changes: []policy.Change{policy.Delete(policy.RefOf(&item)).IfUnchanged(record)}})
	}
}
