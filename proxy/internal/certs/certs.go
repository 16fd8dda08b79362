// Package certs builds a listener's TLS configuration, and reloads it when the files that it names change.
package certs

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/crypto/acme"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/textfile"
)

// Issued gives the certificates that the cluster has ordered. Each method returns nil if there is none.
type Issued interface {
	Certificate(config *settings.ACME, host string) *tls.Certificate
	Challenge(config *settings.ACME, host string) *tls.Certificate
}

// Store is one listener's certificates, authorities and revocations.
type Store struct {
	settings  *settings.ListenerTLS
	protocols []string
	issued    Issued
	// config is never replaced, since it holds the session ticket keys. It
	// hands each handshake to the config in loaded.
	config *tls.Config

	// loading lets one Refresh run at a time. Handshakes read loaded without it.
	loading sync.Mutex
	loaded  atomic.Pointer[loadedFiles]
}

// loadedFiles is one version of the files, parsed. It never changes once it is in use.
type loadedFiles struct {
	digest       [sha256.Size]byte
	config       *tls.Config
	certificates []tls.Certificate
	names        nameIndex
	revoked      revocations
}

// New loads the files that s names. protocols are offered by ALPN.
func New(s *settings.ListenerTLS, protocols []string, issued Issued) (*Store, error) {
	store := &Store{settings: s, protocols: protocols, issued: issued}
	store.config = &tls.Config{GetConfigForClient: store.configFor}
	_, err := store.Refresh()
	return store, err
}

// Config returns the configuration for every handshake, now and after any Refresh.
func (s *Store) Config() *tls.Config { return s.config }

// Version changes whenever Refresh has loaded other files.
func (s *Store) Version() [sha256.Size]byte { return s.loaded.Load().digest }

// Certificates describes what the listener with this name serves now.
func (s *Store) Certificates(listener string) (all []certexpiry.Certificate) {
	for _, pair := range s.loaded.Load().certificates {
		all = append(all, certexpiry.Of(certexpiry.Listener, listener, &pair))
	}
	if s.settings.ACME == nil {
		return all
	}
	for _, host := range s.settings.ACME.Hosts {
		c := certexpiry.Certificate{ID: certexpiry.ID{Use: certexpiry.ACME, Name: listener, Subject: host}}
		if pair := s.issued.Certificate(s.settings.ACME, host); pair != nil {
			c = certexpiry.Of(certexpiry.ACME, listener, pair)
		}
		all = append(all, c)
	}
	return all
}

// Refresh loads the files if they have changed. On an error, the last good ones stay in use.
func (s *Store) Refresh() (changed bool, err error) {
	s.loading.Lock()
	defer s.loading.Unlock()
	pairs, err := keyPairsOf(s.settings)
	if err != nil {
		return false, err
	}
	files, digest, err := s.read(pairs)
	if err != nil || (s.loaded.Load() != nil && digest == s.Version()) {
		return false, err
	}
	m, err := s.parse(pairs, files)
	if err != nil {
		return false, err
	}
	m.digest = digest
	s.loaded.Store(m)
	return true, nil
}

// files holds contents by path.
type files map[schema.Path][]byte

// read returns the files and a hash of their contents. Modification times and sizes
// would miss a quick rewrite or a swapped symbolic link.
func (s *Store) read(pairs []keyPair) (contents files, digest [sha256.Size]byte, err error) {
	paths := []schema.Path{s.settings.ClientCAFile, s.settings.ClientCRLFile}
	for _, pair := range pairs {
		paths = append(paths, pair.CertFile, pair.KeyFile)
	}
	contents = files{}
	hash := sha256.New()
	for _, path := range paths {
		if path == "" {
			continue
		}
		contents[path], err = readFile(path)
		if err != nil {
			return nil, digest, err
		}
		_, _ = fmt.Fprintf(hash, "%d:%s", len(contents[path]), contents[path]) // a hash never fails
	}
	return contents, [sha256.Size]byte(hash.Sum(nil)), nil
}

// readFile decodes text, and leaves anything else, such as a revocation list in DER, as it is.
func readFile(path schema.Path) ([]byte, error) {
	data, err := cafile.ReadBytes(string(path))
	if err != nil {
		return nil, err
	}
	if text, notText := textfile.Decode(data); notText == nil {
		return text, nil
	}
	return data, nil
}

func (s *Store) parse(pairs []keyPair, contents files) (m *loadedFiles, err error) {
	t := s.settings
	m = &loadedFiles{config: &tls.Config{NextProtos: s.protocols, GetCertificate: s.certificateFor}}
	m.config.MinVersion, m.config.MaxVersion = t.Versions()
	m.config.CipherSuites, err = t.Suites()
	if err != nil {
		return nil, err
	}
	for _, pair := range pairs {
		if pair.inDir && holdsOnlyCAs(contents[pair.KeyFile]) {
			continue
		}
		certificate, err := tls.X509KeyPair(contents[pair.CertFile], contents[pair.KeyFile])
		if err != nil {
			return nil, fmt.Errorf("%s and %s: %w", pair.CertFile, pair.KeyFile, err)
		}
		m.certificates = append(m.certificates, certificate)
	}
	if len(m.certificates) == 0 && t.CertDir != "" && t.ACME == nil {
		return nil, fmt.Errorf("%s holds no certificate in a .pem or .crt file", t.CertDir)
	}
	m.names = indexNames(m.certificates)
	if !t.VerifiesClients() {
		return m, nil
	}
	// VerifyConnection also runs when a session is resumed.
	m.config.ClientAuth = tls.RequireAndVerifyClientCert
	m.config.VerifyConnection = s.checkRevocation
	if t.ClientAuth == settings.ClientAuthOptional {
		m.config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	if t.ClientCRLFile != "" {
		m.revoked, err = parseRevocations(contents[t.ClientCRLFile])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", t.ClientCRLFile, err)
		}
	}
	if t.ClientSystemCAs {
		// Without ClientCAs, crypto/tls uses the system's, and does not list them all in each handshake.
		return m, nil
	}
	m.config.ClientCAs, err = cafile.Parse(string(t.ClientCAFile), contents[t.ClientCAFile])
	return m, err
}

func (s *Store) configFor(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	if s.settings.ACME == nil || !slices.Equal(hello.SupportedProtos, []string{acme.ALPNProto}) {
		return s.configForName(hostOf(hello)), nil
	}
	proof := s.issued.Challenge(s.settings.ACME, hostOf(hello))
	if proof == nil {
		return nil, errors.New("no ACME challenge is open for this name")
	}
	// The CA has no client certificate, so this config asks for none. The connection must
	// therefore not be served (see IsChallenge), nor its session resumed.
	return &tls.Config{Certificates: []tls.Certificate{*proof}, NextProtos: hello.SupportedProtos, SessionTicketsDisabled: true}, nil
}

// IsChallenge reports whether a handshake only answered an ACME challenge. Such a connection must not be served.
func IsChallenge(state *tls.ConnectionState) bool { return state.NegotiatedProtocol == acme.ALPNProto }

func hostOf(hello *tls.ClientHelloInfo) string { return strings.ToLower(hello.ServerName) }

// certificateFor prefers an issued certificate, then one for exactly the name, then a wildcard, then the first.
func (s *Store) certificateFor(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	host := hostOf(hello)
	loaded := s.loaded.Load()
	all := loaded.certificates
	if config := s.settings.ACME; config != nil {
		if host == "" && len(all) == 0 {
			host = config.Hosts[0]
		}
		if issued := s.issued.Certificate(config, host); issued != nil {
			return issued, nil
		}
	}
	if len(all) == 0 {
		return nil, errors.New("no certificate has been issued for this name")
	}
	for _, candidate := range loaded.names.candidates(host) {
		if hello.SupportsCertificate(candidate) == nil {
			return candidate, nil
		}
	}
	return &all[0], nil
}

func (s *Store) checkRevocation(state tls.ConnectionState) error {
	if s.loaded.Load().revoked.containsAny(state.VerifiedChains) {
		return errors.New("the client's certificate has been revoked")
	}
	return nil
}

// StillTrusts reports whether a client that was admitted with these chains would be admitted now.
func (s *Store) StillTrusts(chains [][]*x509.Certificate) bool {
	m := s.loaded.Load()
	if len(chains) == 0 || !s.settings.VerifiesClients() {
		return true
	}
	options := x509.VerifyOptions{Roots: m.config.ClientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, certificate := range slices.Concat(chains...) {
		options.Intermediates.AddCert(certificate)
	}
	chains, err := chains[0][0].Verify(options)
	return err == nil && !m.revoked.containsAny(chains)
}
