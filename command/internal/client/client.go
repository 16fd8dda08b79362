// Package client calls the admin HTTP API.
package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/schema"
)

const (
	dialTimeout   = 10 * time.Second
	callTimeout   = time.Minute
	slowTimeout   = 15 * time.Minute
	maxAnswerSize = 256 << 20
)

// Config says which node to call, and as whom.
type Config struct {
	Address   string
	Token     string
	Namespace string
	// CAFile holds the certificates to trust in place of the system's.
	CAFile     string
	ServerName string
	// Stale lets reads be answered from the node's own copy of the policy.
	Stale bool
	// Message is sent with each write, to say why it is made.
	Message string
}

// Client calls one node.
type Client struct {
	config Config
	base   *url.URL
	http   *http.Client
}

// New returns a Client. It makes no call.
func New(config Config) (*Client, error) {
	if !strings.Contains(config.Address, "://") {
		config.Address = "http://" + config.Address
	}
	base, err := url.Parse(config.Address)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") {
		return nil, errors.New(`the address is not an HTTP URL; write it as in "http://127.0.0.1:8200"`)
	}
	config.Token = strings.TrimSpace(config.Token)
	if !httpguts.ValidHeaderFieldValue(config.Token + config.Namespace) {
		return nil, errors.New("the token or the namespace holds a control character")
	}
	roots, err := loadRoots(config.CAFile)
	if err != nil {
		return nil, err
	}
	return &Client{config: config, base: base, http: &http.Client{
		Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
			TLSClientConfig:     &tls.Config{RootCAs: roots, ServerName: config.ServerName},
			TLSHandshakeTimeout: dialTimeout,
		},
		// A node never redirects. Following a redirect would send the token to another server.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	roots, err := cafile.Read(file)
	if err != nil {
		return nil, fmt.Errorf("reading the CA certificate: %w", err)
	}
	return roots, nil
}

// Close drops the idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Request is one call.
type Request struct {
	Method string
	// Path follows /v1/, and is not escaped.
	Path  string
	Query url.Values
	// Body is sent as JSON unless it is null. Upload is sent as it is.
	Body   schema.Value
	Upload io.Reader
	// Slow selects slowTimeout, for a call that transfers much data or hashes many passwords.
	Slow bool
	// OnHeader, if set, is given the header of a successful answer before its body is read.
	OnHeader func(http.Header)
}

// Get reads path.
func (c *Client) Get(ctx context.Context, path string, query url.Values) (*Answer, error) {
	return c.Do(ctx, Request{Method: http.MethodGet, Path: path, Query: query})
}

// Put writes body to path.
func (c *Client) Put(ctx context.Context, path string, body schema.Value) (*Answer, error) {
	return c.Do(ctx, Request{Method: http.MethodPut, Path: path, Body: body})
}

// Do makes a call that is answered with JSON or with nothing.
func (c *Client) Do(ctx context.Context, request Request) (answer *Answer, err error) {
	err = c.Stream(ctx, request, func(body io.Reader) error {
		if answer, err = readAnswer(body); err != nil {
			return &Error{Messages: []string{fmt.Sprintf("the answer from %s is not the admin API's: %v", c.base.Redacted(), err)}}
		}
		return nil
	})
	return answer, err
}

// Stream makes a call, and passes the body of a successful answer to read.
func (c *Client) Stream(ctx context.Context, request Request, read func(io.Reader) error) error {
	timeout := callTimeout
	if request.Slow {
		timeout = slowTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	outgoing, err := c.newHTTPRequest(ctx, request)
	if err != nil {
		return err
	}
	response, err := c.http.Do(outgoing)
	if err != nil {
		return &Error{Messages: []string{fmt.Sprintf("no answer from %s: %v", c.base.Redacted(), errors.Unwrap(err))}}
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode >= http.StatusMultipleChoices {
		return c.readError(response)
	}
	if request.OnHeader != nil {
		request.OnHeader(response.Header)
	}
	return read(response.Body)
}

func (c *Client) newHTTPRequest(ctx context.Context, request Request) (*http.Request, error) {
	target := *c.base
	target.Path = strings.TrimSuffix(target.Path, "/") + "/v1/" + request.Path
	query := url.Values{}
	maps.Copy(query, request.Query)
	if c.config.Stale && request.Method == http.MethodGet {
		query.Set("stale", "true")
	}
	if c.config.Message != "" && request.Method != http.MethodGet {
		query.Set("message", c.config.Message)
	}
	target.RawQuery = query.Encode()
	body := request.Upload
	if request.Body.Kind != schema.Null {
		encoded, _ := request.Body.MarshalJSON() // a Value always marshals
		body = bytes.NewReader(encoded)
	}
	outgoing, err := http.NewRequestWithContext(ctx, request.Method, target.String(), body)
	if err != nil {
		return nil, err
	}
	if request.Body.Kind != schema.Null {
		outgoing.Header.Set("Content-Type", "application/json")
	}
	for name, value := range map[string]string{"X-Vault-Token": c.config.Token, "X-Vault-Namespace": c.config.Namespace} {
		if value != "" {
			outgoing.Header.Set(name, value)
		}
	}
	return outgoing, nil
}
