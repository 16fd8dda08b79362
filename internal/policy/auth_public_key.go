package policy

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// PublicKeys is one or more public keys or certificates in PEM form, at most 64 KiB in all.
type PublicKeys string

const (
	maxPublicKeysSize = 64 << 10
	minRSABits        = 2048
	// A larger key would let each forged token cost a node many milliseconds.
	maxRSABits = 8192
)

// Keys returns the keys. An error does not repeat the text.
func (p PublicKeys) Keys() ([]crypto.PublicKey, error) {
	switch {
	case len(p) > maxPublicKeysSize:
		return nil, fmt.Errorf("cannot be longer than %d bytes", maxPublicKeysSize)
	case strings.Contains(string(p), "PRIVATE KEY-----"):
		return nil, errors.New("this field can be read back, so it cannot hold a private key")
	}
	var keys []crypto.PublicKey
	for block, rest := pem.Decode([]byte(p)); block != nil; block, rest = pem.Decode(rest) {
		key, err := parsePublicKey(block)
		if err != nil {
			return nil, fmt.Errorf("key %d: %w", len(keys)+1, err)
		}
		keys = append(keys, key)
	}
	if p != "" && (len(keys) == 0 || len(keys) != strings.Count(string(p), "-----BEGIN")) {
		return nil, errors.New(`the text must be public keys in PEM form; read a file with file("key.pem")`)
	}
	return keys, nil
}

func parsePublicKey(block *pem.Block) (crypto.PublicKey, error) {
	if block.Type == "CERTIFICATE" {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	}
	if key, err := x509.ParsePKCS1PublicKey(block.Bytes); err == nil {
		return key, nil
	}
	return x509.ParsePKIXPublicKey(block.Bytes)
}

func (p PublicKeys) validate(algorithms []Algorithm) error {
	keys, err := p.Keys()
	for i, key := range keys {
		if !slices.ContainsFunc(algorithms, func(a Algorithm) bool { return a.Takes(key) }) {
			return fmt.Errorf("key %d fits none of the algorithms; an RSA key must have %d to %d bits", i+1, minRSABits, maxRSABits)
		}
	}
	return err
}

var curveAlgorithms = map[string]Algorithm{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}

// Takes reports whether key can check a signature made with the algorithm.
func (a Algorithm) Takes(key crypto.PublicKey) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		bits := key.N.BitLen()
		return (strings.HasPrefix(string(a), "RS") || strings.HasPrefix(string(a), "PS")) && bits >= minRSABits && bits <= maxRSABits
	case *ecdsa.PublicKey:
		return curveAlgorithms[key.Params().Name] == a
	case ed25519.PublicKey:
		return a == "EdDSA"
	}
	return false
}
