package certs

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// maxDirCertificates bounds the files that are read each second.
const maxDirCertificates = 2000

// keyPair is the files of one certificate.
type keyPair struct {
	settings.KeyPair
	// inDir says that the files were found in cert_dir.
	inDir bool
}

// keyPairsOf returns the certificates that t names, and then those that its directory holds now.
func keyPairsOf(t *settings.ListenerTLS) (pairs []keyPair, err error) {
	for _, pair := range t.KeyPairs() {
		pairs = append(pairs, keyPair{KeyPair: pair})
	}
	if t.CertDir == "" {
		return pairs, nil
	}
	found, err := keyPairsIn(string(t.CertDir))
	return append(pairs, found...), err
}

// keyPairsIn returns the certificates in dir, by name. It follows symbolic links.
func keyPairsIn(dir string) (pairs []keyPair, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	names := map[string]bool{}
	for _, entry := range entries {
		names[entry.Name()] = true
	}
	for _, entry := range entries {
		name := entry.Name()
		if extension := strings.ToLower(filepath.Ext(name)); name[0] == '.' || (extension != ".pem" && extension != ".crt") {
			continue
		}
		pair := settings.KeyPair{CertFile: schema.Path(filepath.Join(dir, name)), KeyFile: schema.Path(filepath.Join(dir, keyFileOf(name, names)))}
		for _, path := range []schema.Path{pair.CertFile, pair.KeyFile} {
			if err := checkRegular(string(path)); err != nil {
				return nil, err
			}
		}
		pairs = append(pairs, keyPair{KeyPair: pair, inDir: true})
		if len(pairs) > maxDirCertificates {
			return nil, fmt.Errorf("%s holds more than %d certificates", dir, maxDirCertificates)
		}
	}
	return pairs, nil
}

// keyFileOf returns "a.crt.key" or "a.key" for "a.crt", if names has one, and otherwise the certificate's own file.
func keyFileOf(name string, names map[string]bool) string {
	for _, key := range []string{name + ".key", strings.TrimSuffix(name, filepath.Ext(name)) + ".key"} {
		if names[key] {
			return key
		}
	}
	return name
}

// checkRegular keeps a named pipe from blocking a reload for ever.
func checkRegular(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return err
}

// holdsOnlyCAs reports whether data is CA certificates with no private key, as the ca.crt of a Kubernetes secret is.
func holdsOnlyCAs(data []byte) (found bool) {
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err != nil || !certificate.IsCA {
			return false
		}
		found = true
	}
	return found
}
