package upstream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/textfile"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

const (
	maxPEMSize = 4 << 20
	// Files and URLs are read again by the first new connection after this long.
	fileLifetime, urlLifetime = time.Second, time.Minute
	fetchTimeout              = 10 * time.Second
	// refreshWaitTimeout is how long a new connection waits for a reload
	// before it uses the version already loaded.
	refreshWaitTimeout = 100 * time.Millisecond
)

// credentials is a backend's CA, client certificate and private key, reloaded as they
// change. If a reload fails, the last good version stays in use.
type credentials struct {
	source policy.BackendTLS
	logger hclog.Logger

	// mu guards the fields below. It is not held while files or URLs are read.
	mu sync.Mutex
	// loaded is nil until a load has succeeded. digest is the hash of its sources, and err the last load's error.
	loaded *tls.Config
	digest [sha256.Size]byte
	err    error
	// expires is when the next new connection starts a reload.
	expires monotime.Time
	// loading is nil unless a load is under way, and is closed when that ends.
	loading chan struct{}
}

func (ps *Pools) credentialsFor(source *policy.BackendTLS) *credentials {
	key := *cmp.Or(source, &policy.BackendTLS{})
	return ps.credentials.get(key, func() *credentials { return &credentials{source: key, logger: ps.options.Logger} })
}

// ClientTLS returns a function that gives an up-to-date TLS config for a
// server that is not a backend. source may be nil.
func ClientTLS(source *policy.BackendTLS, logger hclog.Logger) func(ctx context.Context, serverName, protocol string) (*tls.Config, error) {
	return (&credentials{source: *cmp.Or(source, &policy.BackendTLS{}), logger: logger}).config
}

func (c *credentials) config(ctx context.Context, serverName, protocol string) (*tls.Config, error) {
	if loading, haveOld := c.refreshIfDue(); loading != nil {
		var timedOut <-chan time.Time
		if haveOld {
			timedOut = time.After(refreshWaitTimeout)
		}
		select {
		case <-loading:
		case <-timedOut:
		case <-ctx.Done():
			return nil, fmt.Errorf("loading the TLS certificates: %w", ctx.Err())
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loaded == nil {
		return nil, c.err
	}
	config := c.loaded.Clone()
	config.ServerName = cmp.Or(c.source.ServerName, serverName)
	if protocol != "" {
		config.NextProtos = []string{protocol}
	}
	return config, nil
}

func (c *credentials) refreshIfDue() (loading <-chan struct{}, haveOld bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loading == nil && monotime.Now() >= c.expires {
		c.loading = make(chan struct{})
		go c.refresh()
	}
	return c.loading, c.loaded != nil
}

func (c *credentials) refresh() {
	config, digest, err := c.load()
	if err != nil {
		c.logger.Warn("cannot load the TLS CA, client certificate or private key", "error", err)
	}
	lifetime := fileLifetime
	if err == nil && (isURL(c.source.CAFile) || isURL(c.source.CertFile) || isURL(c.source.KeyFile)) {
		lifetime = urlLifetime
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.err = err
	// The config is replaced only if the files have changed, because a new one has an empty TLS session cache.
	if err == nil && digest != c.digest {
		c.loaded = config
		c.digest = digest
	}
	close(c.loading)
	c.loading = nil
	c.expires = monotime.Now().Add(lifetime)
}

func (c *credentials) load() (config *tls.Config, digest [sha256.Size]byte, err error) {
	ca, caErr := readPEM("ca_file", c.source.CA, c.source.CAFile)
	cert, certErr := readPEM("cert_file", c.source.Cert, c.source.CertFile)
	key, keyErr := readPEM("key_file", string(c.source.Key), c.source.KeyFile)
	if err := errors.Join(caErr, certErr, keyErr); err != nil {
		return nil, digest, err
	}
	config = &tls.Config{InsecureSkipVerify: c.source.InsecureSkipVerify, ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	if c.source.CA != "" || c.source.CAFile != "" {
		config.RootCAs, err = cafile.Parse("ca_file", []byte(ca))
		if err != nil {
			return nil, digest, err
		}
	}
	if c.source.Cert != "" || c.source.CertFile != "" {
		pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
		if err != nil {
			return nil, digest, fmt.Errorf("the client certificate: %w", err)
		}
		// Unlike Certificates, this callback sends the certificate whichever CAs the server says that it accepts.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return config, sha256.Sum256([]byte(ca + "\x00" + cert + "\x00" + key)), nil
}

func isURL(file schema.Path) bool { return strings.Contains(string(file), "://") }

func readPEM(field, text string, file schema.Path) (string, error) {
	if file == "" {
		return text, nil
	}
	source, err := openPEM(file)
	if err != nil {
		return "", fmt.Errorf("%s: %w", field, err)
	}
	defer func() { _ = source.Close() }()
	data, err := io.ReadAll(io.LimitReader(source, maxPEMSize+1))
	if err != nil {
		return "", fmt.Errorf("%s: %w", field, err)
	} else if len(data) > maxPEMSize {
		return "", fmt.Errorf("%s is larger than %d bytes", field, maxPEMSize)
	}
	return decodePEM(data), nil
}

// decodePEM takes the encodings that listeners' files may have, and files that were joined with their byte-order marks.
// Data that does not decode is tried as it is, since PEM ignores what lies between its blocks.
func decodePEM(data []byte) string {
	if text, err := textfile.Decode(data); err == nil {
		data = text
	}
	return strings.ReplaceAll(string(data), "\ufeff", "")
}

// fetcher follows no redirect, which could lead from https to http.
var fetcher = http.Client{
	Timeout:       fetchTimeout,
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func openPEM(file schema.Path) (io.ReadCloser, error) {
	if !isURL(file) {
		return os.Open(string(file))
	}
	response, err := fetcher.Get(string(file))
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err) // without the URL, whose query may be a secret
	}
	if response.StatusCode != http.StatusOK {
		_ = response.Body.Close()
		return nil, fmt.Errorf("the URL answered with status %d", response.StatusCode)
	}
	return response.Body, nil
}
