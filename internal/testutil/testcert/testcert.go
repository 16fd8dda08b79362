// Package testcert makes certificates for tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Cert is a certificate with its private key and its intermediates.
type Cert struct {
	tls.Certificate
	t    testing.TB
	root bool
}

// NewAuthority returns a root.
func NewAuthority(t testing.TB, name string) *Cert {
	return (&Cert{t: t, root: true}).Authority(name)
}

// Authority returns an intermediate that c has signed.
func (c *Cert) Authority(name string) *Cert {
	return c.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	})
}

// Issue returns a certificate for a common name and some hosts. A server or a client can use it.
func (c *Cert) Issue(name string, hosts ...string) *Cert {
	return c.sign(&x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: hosts})
}

// IssueTo returns a certificate with a whole subject.
func (c *Cert) IssueTo(subject pkix.Name, hosts ...string) *Cert {
	return c.sign(&x509.Certificate{Subject: subject, DNSNames: hosts})
}

func (c *Cert) sign(template *x509.Certificate) *Cert {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	c.must(err)
	template.NotBefore = time.Now().Add(-time.Hour)
	template.NotAfter = time.Now().Add(time.Hour)
	signed := &Cert{t: c.t, root: c.Leaf == nil}
	parent := c.Leaf
	signer := c.PrivateKey
	if signed.root {
		parent = template
		signer = key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	c.must(err)
	signed.Certificate = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
	if !c.root {
		signed.Certificate.Certificate = append(signed.Certificate.Certificate, c.Certificate.Certificate...)
	}
	signed.Leaf, err = x509.ParseCertificate(der)
	c.must(err)
	return signed
}

// Pool returns a pool that trusts c alone.
func (c *Cert) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(c.Leaf)
	return pool
}

// Revoke returns c's revocation list, in DER.
func (c *Cert) Revoke(revoked ...*Cert) []byte {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	for _, r := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: r.Leaf.SerialNumber, RevocationTime: time.Now()})
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, c.Leaf, c.PrivateKey.(*ecdsa.PrivateKey))
	c.must(err)
	return der
}

// PEM returns the chain and then the key.
func (c *Cert) PEM() (text []byte) {
	for _, der := range c.Certificate.Certificate {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	key, err := x509.MarshalPKCS8PrivateKey(c.PrivateKey)
	c.must(err)
	return append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
}

// File returns the path of a new file that holds c.PEM().
func (c *Cert) File() string {
	path := filepath.Join(c.t.TempDir(), "cert.pem")
	c.must(os.WriteFile(path, c.PEM(), 0o600))
	return path
}

func (c *Cert) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}
