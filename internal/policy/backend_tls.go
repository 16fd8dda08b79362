package policy

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/url"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// BackendTLS says how to trust a backend's servers, and what to show them. Each
// piece is PEM text that is replicated, or a file or URL that every node reads.
type BackendTLS struct {
	CA                 string        `json:"ca,omitzero"`
	CAFile             schema.Path   `json:"ca_file,omitzero"`
	Cert               string        `json:"cert,omitzero"`
	CertFile           schema.Path   `json:"cert_file,omitzero"`
	Key                schema.Secret `json:"key,omitzero"`
	KeyFile            schema.Path   `json:"key_file,omitzero"`
	ServerName         string        `json:"server_name,omitzero"`
	InsecureSkipVerify bool          `json:"insecure_skip_verify,omitzero"`
}

func (t *BackendTLS) validate() error {
	if t == nil {
		return nil
	}
	if err := cmp.Or(
		validatePEMSource("ca", t.CA, t.CAFile),
		validatePEMSource("cert", t.Cert, t.CertFile),
		validatePEMSource("key", string(t.Key), t.KeyFile),
		schema.Within("server_name", validateText(t.ServerName, maxNameSize)),
		schema.Within("ca", validatePublicPEM(t.CA)),
		schema.Within("cert", validatePublicPEM(t.Cert)),
	); err != nil {
		return err
	}
	if (t.Cert == "" && t.CertFile == "") != (t.Key == "" && t.KeyFile == "") {
		return errors.New("a client certificate needs both cert (or cert_file) and key (or key_file)")
	}
	if t.Cert != "" && t.Key != "" && t.Key != schema.Keep {
		if _, err := tls.X509KeyPair([]byte(t.Cert), []byte(t.Key)); err != nil {
			return schema.Errorf("key", "the text is not the certificate's private key in PEM form")
		}
	}
	return nil
}

func validatePEMSource(field, text string, file schema.Path) error {
	switch {
	case text != "" && file != "":
		return schema.Errorf(field, "give %s or %s_file, not both", field, field)
	case strings.Contains(string(file), "-----BEGIN"):
		return schema.Errorf(field+"_file", "this takes a path or a URL; PEM text goes in %s", field)
	case !strings.Contains(string(file), "://"):
		return nil
	}
	parsed, err := url.Parse(string(file))
	switch {
	case err != nil || (parsed.Scheme != "http" && parsed.Scheme != "https") || parsed.Host == "":
		return schema.Errorf(field+"_file", `must be a path, or a URL that starts with "http://" or "https://"`)
	case parsed.User != nil:
		return schema.Errorf(field+"_file", "this URL can be read back, so it cannot hold credentials")
	}
	return nil
}

func validatePublicPEM(text string) error {
	switch {
	case strings.Contains(text, "PRIVATE KEY-----"):
		return errors.New("this field can be read back, so it cannot hold a private key")
	case text != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(text)):
		return errors.New("the text holds no certificate in PEM form")
	}
	return nil
}
