package peer

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
)

// minKeyLength is the shortest secret from which certificates are derived.
const minKeyLength = 32

const (
	serverName = "peer.authd.invalid"

	// keyProtocol prefixes the fingerprint of a cluster key. A dialer offers one
	// ALPN protocol for each cluster key that it holds, so that two nodes in the
	// middle of a rotation agree on one that they share.
	keyProtocol = "authd-key/"

	// callerProtocol prefixes the dialer's node id in the same list. It is
	// not authenticated, and only names a refused caller in the log.
	callerProtocol = "authd-from/"
)

// ErrWrongKey means that two nodes have no cluster key in common.
var ErrWrongKey = errors.New("the two nodes do not share a cluster key: compare cluster.key and cluster.previous_keys")

// keyPurpose keeps the certificates for one use apart from those for another, even if the secret is the same.
type keyPurpose struct{ name, protocol, info string }

var clusterKeys = keyPurpose{name: "cluster", protocol: keyProtocol, info: "authd peer certificate 1"}

// keyring is the TLS configuration derived from a node's cluster keys.
type keyring struct {
	client  *tls.Config
	servers []*tls.Config // one for each cluster key, the preferred one first
}

func newKeyring(nodeID string, secrets []string, purpose keyPurpose) (*keyring, error) {
	ring := &keyring{client: &tls.Config{
		MinVersion: tls.VersionTLS13,
		ServerName: serverName,
		RootCAs:    x509.NewCertPool(),
	}}
	for _, secret := range secrets {
		cert, err := deriveCertificate(secret, purpose)
		if err != nil {
			return nil, err
		}
		protocol := purpose.protocol + cert.Leaf.Subject.CommonName
		ring.client.RootCAs.AddCert(cert.Leaf)
		ring.client.Certificates = append(ring.client.Certificates, cert)
		ring.client.NextProtos = append(ring.client.NextProtos, protocol)

		callers := x509.NewCertPool()
		callers.AddCert(cert.Leaf)
		ring.servers = append(ring.servers, &tls.Config{
			MinVersion:             tls.VersionTLS13,
			Certificates:           []tls.Certificate{cert},
			ClientAuth:             tls.RequireAndVerifyClientCert,
			ClientCAs:              callers,
			NextProtos:             []string{protocol},
			SessionTicketsDisabled: true,
		})
	}
	ring.client.NextProtos = append(ring.client.NextProtos, fmt.Sprintf("%s%.128s", callerProtocol, nodeID))
	return ring, nil
}

// serverFor picks the configuration of a cluster key that the caller holds too. If
// there is none it returns one that makes the handshake fail with "no
// application protocol", which the caller recognises as a wrong key.
func (k *keyring) serverFor(offered []string) (config *tls.Config, shared bool) {
	for _, server := range k.servers {
		if slices.Contains(offered, server.NextProtos[0]) {
			return server, true
		}
	}
	return k.servers[0], false
}

// claimedCaller returns the node id among the offered protocols, if any.
func claimedCaller(offered []string) string {
	for _, protocol := range offered {
		if id, ok := strings.CutPrefix(protocol, callerProtocol); ok {
			return id
		}
	}
	return ""
}

// deriveCertificate turns a secret into a self-signed certificate that is the
// same on every node. It never expires, so no clock can split a cluster.
func deriveCertificate(secret string, purpose keyPurpose) (tls.Certificate, error) {
	if len(secret) < minKeyLength {
		return tls.Certificate{}, fmt.Errorf("a %s key needs at least %d characters; `authd operator keygen` prints one", purpose.name, minKeyLength)
	}
	seed, err := hkdf.Key(sha256.New, []byte(secret), nil, purpose.info, ed25519.SeedSize)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("derive the peer key: %w", err)
	}
	private := ed25519.NewKeyFromSeed(seed)
	fingerprint := sha256.Sum256(private[ed25519.SeedSize:])
	template := &x509.Certificate{
		SerialNumber:          big.NewInt(1),
		Subject:               pkix.Name{CommonName: fmt.Sprintf("%x", fingerprint[:8])},
		DNSNames:              []string{serverName},
		NotBefore:             time.Unix(0, 0),
		NotAfter:              time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:              x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		BasicConstraintsValid: true,
		IsCA:                  true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("create the peer certificate: %w", err)
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("parse the peer certificate: %w", err)
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}, nil
}
