package settings

import (
	"cmp"
	"crypto/tls"
	"fmt"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
)

// ClientTLS says how this node verifies a server, and which client certificate it presents.
type ClientTLS struct {
	CAFile             schema.Path `json:"ca_file,omitzero"`
	CertFile           schema.Path `json:"cert_file,omitzero"`
	KeyFile            schema.Path `json:"key_file,omitzero"`
	ServerName         string      `json:"server_name,omitzero"`
	InsecureSkipVerify bool        `json:"insecure_skip_verify,omitzero"`
}

func (t *ClientTLS) validate() error {
	if t != nil && (t.CertFile == "") != (t.KeyFile == "") {
		return schema.Errorf("cert_file", "give both cert_file and key_file, or neither")
	}
	return nil
}

// Load reads the files. It returns nil, which means the defaults, if t is nil.
func (t *ClientTLS) Load() (*tls.Config, error) {
	if t == nil {
		return nil, nil
	}
	config := &tls.Config{ServerName: t.ServerName, InsecureSkipVerify: t.InsecureSkipVerify}
	if t.CAFile != "" {
		roots, err := cafile.Read(string(t.CAFile))
		if err != nil {
			return nil, err
		}
		config.RootCAs = roots
	}
	if t.CertFile != "" {
		pair, err := LoadKeyPair(t.CertFile, t.KeyFile)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// LoadKeyPair reads a PEM certificate and its private key, in any encoding that textfile accepts.
func LoadKeyPair(certFile, keyFile schema.Path) (tls.Certificate, error) {
	certificate, certErr := textfile.Read(string(certFile))
	key, keyErr := textfile.Read(string(keyFile))
	if err := cmp.Or(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return pair, fmt.Errorf("%s: %w", certFile, err)
	}
	return pair, nil
}
