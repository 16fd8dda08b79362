package settings

import (
	"cmp"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net/mail"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/idna"

	"github.com/authd-proxy/authd/internal/schema"
)

// ListenerTLS holds a listener's certificates, its TLS versions, and its rules for client certificates.
type ListenerTLS struct {
	// CertFile and KeyFile are short for a first certificate block.
	CertFile     schema.Path `json:"cert_file,omitzero"`
	KeyFile      schema.Path `json:"key_file,omitzero"`
	Certificates []KeyPair   `json:"certificates,omitzero" authd:"block=certificate"`
	ACME         *ACME       `json:"acme,omitzero"`
	// CertDir holds further certificates, which are tried after the others.
	CertDir schema.Path `json:"cert_dir,omitzero"`
	// StrictSNI refuses a client that asks for no name, or for one that no certificate has.
	StrictSNI bool `json:"strict_sni,omitzero"`

	MinVersion   TLSVersion `json:"min_version,omitzero"`
	MaxVersion   TLSVersion `json:"max_version,omitzero"`
	CipherSuites []string   `json:"cipher_suites,omitzero"`

	ClientCAFile schema.Path `json:"client_ca_file,omitzero"`
	// ClientSystemCAs verifies client certificates against the system's CAs, in place of ClientCAFile.
	ClientSystemCAs bool `json:"client_system_cas,omitzero"`
	// ClientAuth is "required" if it is not set and the listener VerifiesClients.
	ClientAuth    ClientAuth  `json:"client_auth,omitzero"`
	ClientCRLFile schema.Path `json:"client_crl_file,omitzero"`
}

// KeyPair is a certificate, with any intermediates after it, and its private key.
type KeyPair struct {
	CertFile schema.Path `json:"cert_file" authd:"required"`
	KeyFile  schema.Path `json:"key_file" authd:"required"`
}

// ACME names the hosts for which certificates are obtained automatically. The cluster's nodes share them.
type ACME struct {
	Hosts        []string `json:"hosts" authd:"required"`
	Email        string   `json:"email,omitzero"`
	DirectoryURL string   `json:"directory_url,omitzero"`
	// CAFile holds the CAs that verify the ACME server's own certificate. The default is the system's.
	CAFile schema.Path `json:"ca_file,omitzero"`
	// EABKeyID and EABHMACKey bind a new account to one that the CA already has. The key is in base64.
	EABKeyID   string        `json:"eab_key_id,omitzero"`
	EABHMACKey schema.Secret `json:"eab_hmac_key,omitzero"`
}

// DecodedHMACKey returns nil unless EABHMACKey is base64. CAs print it in either alphabet, with or without padding.
func (a *ACME) DecodedHMACKey() []byte {
	text := strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimSpace(string(a.EABHMACKey)))
	key, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "="))
	if err != nil {
		return nil
	}
	return key
}

func (a *ACME) validateBinding() error {
	a.EABKeyID = strings.TrimSpace(a.EABKeyID)
	switch {
	case (a.EABKeyID == "") != (a.EABHMACKey == ""):
		return errors.New("an external account binding needs both eab_key_id and eab_hmac_key")
	case a.EABHMACKey != "" && len(a.DecodedHMACKey()) == 0:
		return schema.Errorf("eab_hmac_key", "must be in base64, as the CA gave it")
	}
	return nil
}

// TLSVersion is a version of TLS.
type TLSVersion string

// Choices implements schema.Enum.
func (TLSVersion) Choices() []string { return []string{"TLS10", "TLS11", "TLS12", "TLS13"} }

func (v TLSVersion) or(fallback uint16) uint16 {
	if i := slices.Index(v.Choices(), string(v)); i >= 0 {
		return tls.VersionTLS10 + uint16(i)
	}
	return fallback
}

// ClientAuth says whether a client must show a certificate.
type ClientAuth string

// ClientAuthOptional admits a client with no certificate, but refuses one whose certificate is invalid.
const ClientAuthOptional ClientAuth = "optional"

// Choices implements schema.Enum.
func (ClientAuth) Choices() []string { return []string{"required", string(ClientAuthOptional)} }

// KeyPairs returns the certificates in the order in which they are tried.
func (t *ListenerTLS) KeyPairs() []KeyPair {
	if t.CertFile == "" {
		return t.Certificates
	}
	return append([]KeyPair{{t.CertFile, t.KeyFile}}, t.Certificates...)
}

// VerifiesClients reports whether the listener asks for client certificates.
func (t *ListenerTLS) VerifiesClients() bool { return t.ClientCAFile != "" || t.ClientSystemCAs }

// Versions returns the range of versions, as crypto/tls numbers them.
func (t *ListenerTLS) Versions() (lowest, highest uint16) {
	return t.MinVersion.or(tls.VersionTLS12), t.MaxVersion.or(tls.VersionTLS13)
}

// Suites returns the cipher suites, as crypto/tls numbers them.
func (t *ListenerTLS) Suites() (ids []uint16, err error) {
	known := slices.DeleteFunc(tls.CipherSuites(), func(s *tls.CipherSuite) bool { return s.SupportedVersions[0] == tls.VersionTLS13 })
	var names []string
	for _, suite := range known {
		names = append(names, suite.Name)
	}
	for _, name := range t.CipherSuites {
		i := slices.Index(names, strings.ToUpper(name))
		if i < 0 {
			return nil, fmt.Errorf("%.80q is not a safe suite of TLS 1.2, and those of TLS 1.3 are always on; choose from %s", name, strings.Join(names, ", "))
		}
		ids = append(ids, known[i].ID)
	}
	return ids, nil
}

func (t *ListenerTLS) validate(http2 bool) error {
	if t == nil {
		return nil
	}
	suites, err := t.Suites()
	supportsHTTP2 := len(suites) == 0 ||
		slices.Contains(suites, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256) || slices.Contains(suites, tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256)
	switch lowest, highest := t.Versions(); {
	case err != nil:
		return schema.Within("cipher_suites", err)
	case (t.CertFile == "") != (t.KeyFile == ""):
		return errors.New("a certificate needs both cert_file and key_file")
	case len(t.KeyPairs()) == 0 && t.CertDir == "" && t.ACME == nil:
		return errors.New("give cert_file and key_file, a certificate block, cert_dir or an acme block")
	case lowest > highest:
		return schema.Errorf("max_version", "is below min_version, which is TLS12 unless it is set")
	case http2 && lowest < tls.VersionTLS13 && !supportsHTTP2:
		return schema.Errorf("cipher_suites", "HTTP/2 needs one of the AES_128_GCM_SHA256 suites; add one, or set http2 = false")
	case t.ClientCAFile != "" && t.ClientSystemCAs:
		return schema.Errorf("client_system_cas", "cannot be used with client_ca_file, since a public CA could then issue the subject of one of your own clients")
	case !t.VerifiesClients() && (t.ClientAuth != "" || t.ClientCRLFile != ""):
		return schema.Errorf("client_ca_file", "name the authorities whose client certificates count, or set client_system_cas")
	}
	return schema.Within("acme", t.ACME.validate())
}

func (a *ACME) validate() error {
	if a == nil {
		return nil
	}
	a.DirectoryURL = cmp.Or(a.DirectoryURL, "https://acme-v02.api.letsencrypt.org/directory")
	if parsed, err := url.Parse(a.DirectoryURL); err != nil || parsed.Scheme != "https" || parsed.Host == "" || parsed.User != nil {
		return schema.Errorf("directory_url", `must be a URL that starts with "https://" and holds no credentials`)
	}
	if parsed, err := mail.ParseAddress(a.Email); a.Email != "" && (err != nil || parsed.Address != a.Email) {
		return schema.Errorf("email", "%.80q is not an email address", a.Email)
	}
	if len(a.Hosts) == 0 {
		return schema.Errorf("hosts", "list the names to get certificates for")
	}
	for i, host := range a.Hosts {
		ascii, err := idna.Registration.ToASCII(strings.ToLower(strings.TrimSuffix(host, ".")))
		if _, notIP := netip.ParseAddr(host); err != nil || notIP == nil {
			return schema.WithinItem("hosts", i, fmt.Errorf("%.80q is not a host name; wildcards, ports and addresses cannot be used", host))
		}
		a.Hosts[i] = ascii
	}
	return a.validateBinding()
}
