package acme

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"golang.org/x/crypto/acme"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// orderTimeout is also how long the others wait for a node that dies in the middle of an order.
	orderTimeout = 2 * time.Minute
	// CAs allow only a few failures an hour, so the delay before the next order doubles with each failure.
	minRetryDelay, maxRetryDelay = 30 * time.Second, time.Hour
)

// errWriteConflict says that another node wrote the item first.
var errWriteConflict = errors.New("another node has taken the order")

// order is one node's attempt to get one host's certificate.
type order struct {
	manager *Manager
	config  *settings.ACME
	host    string
	client  *acme.Client
	// item is the host's item as this node will next write it.
	item policy.ACMEItem
	// record is the item's version as last read or written. A write succeeds
	// only if the cluster still has that version.
	record *policy.Record
}

// run claims the order, obtains the certificate and stores the outcome. It
// returns nil if another node claimed the order first.
func (o *order) run(running context.Context) error {
	ctx, cancel := context.WithTimeout(running, orderTimeout)
	defer cancel()
	// Register before claiming the order, so that a node which cannot reach
	// the CA does not block the nodes that can.
	if err := o.register(ctx); err != nil {
		return err
	}
	deadline, _ := ctx.Deadline()
	o.item.NextOrder = schema.Time{Time: deadline.UTC()}
	if err := o.save(ctx); errors.Is(err, errWriteConflict) {
		return nil
	} else if err != nil {
		return err
	}
	issued, err := o.obtain(ctx)
	o.item.Challenge = ""
	o.item.NextOrder = schema.Time{}
	if err == nil {
		// To a node whose clock is far ahead, even a new certificate looks due.
		// NextOrder stops it from ordering in a loop.
		leaf := parsePair(issued).Leaf
		o.item.PEM = issued
		o.item.Failures = 0
		o.item.NextOrder.Time = wallclock.Now().Add(min(leaf.NotAfter.Sub(leaf.NotBefore)/2, maxRetryDelay)).UTC()
	} else if running.Err() == nil {
		o.item.NextOrder.Time = wallclock.Now().Add(retryDelay(o.item.Failures)).UTC()
		o.item.Failures++
	}
	// Store the outcome even if the node is stopping, so that the others need not wait for the claim to expire.
	saveCtx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if err = errors.Join(err, o.save(saveCtx)); err == nil {
		o.manager.logger.Info("obtained a certificate", "host", o.host, "expires", parsePair(issued).Leaf.NotAfter)
	}
	return err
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

func (o *order) register(ctx context.Context) error {
	key, err := o.accountKey(ctx)
	if err != nil {
		return err
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{}}
	if o.config.CAFile != "" {
		transport.TLSClientConfig.RootCAs, err = cafile.Read(string(o.config.CAFile))
		if err != nil {
			return err
		}
	}
	o.client = &acme.Client{Key: key, DirectoryURL: o.config.DirectoryURL, UserAgent: "authd", HTTPClient: &http.Client{Transport: transport}}
	account := &acme.Account{}
	if o.config.Email != "" {
		account.Contact = []string{"mailto:" + o.config.Email}
	}
	if _, err = o.client.Register(ctx, account, acme.AcceptTOS); errors.Is(err, acme.ErrAccountAlreadyExists) {
		return nil
	}
	return err
}

// accountKey returns the private key of the cluster's account with the
// CA. The first node that needs it creates it.
func (o *order) accountKey(ctx context.Context) (crypto.Signer, error) {
	name := itemName(o.config, "")
	stored := func() *policy.ACMEItem { return policy.Get[*policy.ACMEItem](o.manager.current.Load().state, name) }
	if stored() == nil {
		key, err := newKey()
		if err != nil {
			return nil, err
		}
		text, err := encode(key, nil)
		if err != nil {
			return nil, err
		}
		if _, err := o.manager.put(ctx, policy.ACMEItem{Name: name, PEM: text}, nil); err != nil && !errors.Is(err, errWriteConflict) {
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

func (o *order) obtain(ctx context.Context) (schema.Secret, error) {
	placed, err := o.client.AuthorizeOrder(ctx, acme.DomainIDs(o.host))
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
