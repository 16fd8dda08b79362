package acme

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/acme"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// orderTimeout is also how long the others wait for a node that dies in the middle of an order.
	orderTimeout = 2 * time.Minute
	// CAs allow only a few failures an hour, so the delay before the next order doubles with each failure.
	minRetryDelay, maxRetryDelay = 30 * time.Second, time.Hour
	saveTimeout                  = 5 * time.Second

	failureMessage = "cannot get a certificate, and will try again"
)

// errWriteConflict says that another node wrote the item first.
var errWriteConflict = errors.New("another node has taken the order")

// order is one node's attempt to get one host's certificate.
type order struct {
	manager *Manager
	account *account
	host    string
	client  *acme.Client
	// item is the host's item as this node will next write it.
	item policy.ACMEItem
	// record is the item's version as last read or written. A write succeeds
	// only if the cluster still has that version.
	record *policy.Record
	// retryAt is the end of the longest wait that the CA has asked for, and after a failure also of the backoff.
	retryAt time.Time
	// placed ends when the CA has accepted or refused the order, or the order has ended.
	placed     context.Context
	markPlaced context.CancelFunc
}

func newOrder(a *account, host string, item policy.ACMEItem, record *policy.Record) *order {
	o := &order{manager: a.manager, account: a, host: host, item: item, record: record}
	o.placed, o.markPlaced = context.WithCancel(context.Background())
	return o
}

// run claims the order, obtains the certificate and stores the outcome. It
// returns nil if another node claimed the order first.
func (o *order) run(running context.Context) error {
	ctx, cancel := context.WithTimeout(running, orderTimeout)
	defer cancel()
	o.item.NextOrder = schema.Time{Time: wallclock.Now().Add(orderTimeout).UTC()}
	if err := o.save(ctx); errors.Is(err, errWriteConflict) {
		return nil
	} else if err != nil {
		return err
	}
	issued, err := o.obtain(watchRetryAfter(ctx, &o.retryAt))
	o.item.Challenge = ""
	o.item.NextOrder = schema.Time{}
	if err == nil {
		return o.storeIssued(running, issued)
	}
	if running.Err() == nil {
		o.retryAt = later(o.retryAt, wallclock.Now().Add(retryDelay(o.item.Failures)))
		o.item.Failures++
	}
	if o.retryAt.After(wallclock.Now()) {
		o.item.NextOrder.Time = o.retryAt.UTC()
	}
	return errors.Join(err, o.saveOutcome())
}

// storeIssued tries for up to orderTimeout, since a CA issues only a few certificates a week
// for one host, and a change of leader must not cost one.
func (o *order) storeIssued(running context.Context, issued schema.Secret) error {
	leaf := parsePair(issued).Leaf
	o.item.PEM = issued
	o.item.Failures = 0
	// To a node whose clock is far ahead, even a new certificate looks due.
	// NextOrder stops it from ordering in a loop.
	o.item.NextOrder.Time = wallclock.Now().Add(min(leaf.NotAfter.Sub(leaf.NotBefore)/2, maxRetryDelay)).UTC()
	ctx, cancel := context.WithTimeout(running, orderTimeout)
	defer cancel()
	err := o.saveOutcome()
	for err != nil && ctxtime.Sleep(ctx, tickInterval) {
		o.record = o.manager.current.Load().state.Record(policy.RefOf(&o.item))
		err = o.saveOutcome()
	}
	if err == nil {
		o.manager.logger.Info("obtained a certificate", "host", o.host, "expires", leaf.NotAfter)
	}
	return err
}

// saveOutcome writes even if the node is stopping, so that the others need not wait for the claim to expire.
func (o *order) saveOutcome() error {
	ctx, cancel := context.WithTimeout(context.Background(), saveTimeout)
	defer cancel()
	return o.save(ctx)
}

func retryDelay(failures uint32) time.Duration {
	return min(minRetryDelay<<min(failures, 10), maxRetryDelay)
}

func (o *order) save(ctx context.Context) error {
	version, err := o.manager.put(ctx, o.item, o.record)
	if err == nil {
		o.record = &policy.Record{Version: version}
	}
	return err
}

// put writes item if the cluster's copy is still at record's version, or is
// absent if record is nil. It returns the new version.
func (m *Manager) put(ctx context.Context, item policy.ACMEItem, record *policy.Record) (uint64, error) {
	if err := item.Validate(); err != nil {
		return 0, err
	}
	result, err := m.write(ctx, policy.Command{Changes: []policy.Change{policy.Put(&item).IfUnchanged(record)}})
	switch {
	case err != nil:
		return 0, err
	case result.Err == nil:
		return result.Version, nil
	case result.Err.Code == policy.Conflict:
		return 0, errWriteConflict
	}
	return 0, result.Err
}

func (o *order) obtain(ctx context.Context) (schema.Secret, error) {
	placed, err := o.client.AuthorizeOrder(ctx, acme.DomainIDs(o.host))
	o.account.noteOrder(ctx, o.host, err)
	o.markPlaced()
	if err != nil {
		return "", err
	}
	for _, url := range placed.AuthzURLs {
		if err := o.answerChallenge(ctx, url); err != nil {
			return "", err
		}
	}
	if _, err := o.client.WaitOrder(ctx, placed.URI); err != nil {
		return "", err
	}
	key, err := newKey()
	if err != nil {
		return "", err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{o.host}}, key)
	if err != nil {
		return "", err
	}
	chain, _, err := o.client.CreateCertFromOrder(ctx, placed, request, true)
	if err != nil {
		return "", err
	}
	issued, err := encode(key, chain)
	if pair := parsePair(issued); err == nil && (pair == nil || pair.Leaf.VerifyHostname(o.host) != nil) {
		return "", errors.New("the CA sent a certificate for another private key or host")
	}
	return issued, err
}

// answerChallenge replicates the challenge's certificate to every node, and then tells the CA to validate it.
func (o *order) answerChallenge(ctx context.Context, url string) error {
	authorization, err := o.client.GetAuthorization(ctx, url)
	if err != nil || authorization.Status == acme.StatusValid {
		return err
	}
	i := slices.IndexFunc(authorization.Challenges, func(c *acme.Challenge) bool { return c.Type == "tls-alpn-01" })
	if i < 0 {
		return errors.New("the CA does not offer the tls-alpn-01 challenge")
	}
	key, err := newKey()
	if err != nil {
		return err
	}
	proof, err := o.client.TLSALPN01ChallengeCert(authorization.Challenges[i].Token, o.host, acme.WithKey(key))
	if err != nil {
		return err
	}
	o.item.Challenge, err = encode(key, proof.Certificate)
	if err != nil {
		return err
	}
	if err := o.save(ctx); err != nil {
		return fmt.Errorf("replicating the ACME challenge: %w", err)
	}
	if _, err := o.client.Accept(ctx, authorization.Challenges[i]); err != nil {
		return err
	}
	_, err = o.client.WaitAuthorization(ctx, url)
	return err
}

func newKey() (*ecdsa.PrivateKey, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }

func encode(key *ecdsa.PrivateKey, chain [][]byte) (schema.Secret, error) {
	der, err := x509.MarshalECPrivateKey(key)
	text := pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der})
	for _, certificate := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})...)
	}
	return schema.Secret(text), err
}
