package provider

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

const (
	defaultTimeout  = 5 * time.Second
	maxResponseSize = 1 << 20
	maxResponseHead = 64 << 10
	// idleTimeout also closes the connections of a deleted provider, which nothing else does.
	idleTimeout        = 30 * time.Second
	maxIdleConnections = 256
)

var errTooLarge = fmt.Errorf("the response is larger than %d bytes", maxResponseSize)

// service calls the server behind a provider. It follows no redirect.
type service struct {
	transport *http.Transport
	timeout   time.Duration
}

// newService speaks HTTP/1.1, or else HTTP/2 alone, as gRPC needs.
func newService(config policy.Service, http2 bool, logger hclog.Logger) *service {
	timeout := config.Timeout.Or(defaultTimeout)
	dialer := newDialer(net.Dialer{Timeout: timeout}, config.UseProxy)
	tlsFor := upstream.ClientTLS(config.TLS, logger)
	t := &http.Transport{
		DialContext:            dialer.DialContext,
		DisableCompression:     true,
		IdleConnTimeout:        idleTimeout,
		MaxIdleConnsPerHost:    maxIdleConnections,
		MaxResponseHeaderBytes: maxResponseHead,
		Protocols:              new(http.Protocols),
		// Without pings, every call would wait on the one connection to a server that has vanished.
		HTTP2: &http.HTTP2Config{SendPingTimeout: idleTimeout, PingTimeout: timeout},
	}
	t.Protocols.SetHTTP1(!http2)
	t.Protocols.SetHTTP2(http2)
	t.Protocols.SetUnencryptedHTTP2(http2)
	protocol := "http/1.1"
	if http2 {
		protocol = "h2"
		t.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
			return dialer.tunnel(ctx, "http", address)
		}
	} else {
		t.Proxy = dialer.plainProxy
	}
	t.DialTLSContext = func(ctx context.Context, _, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		host, _, _ := net.SplitHostPort(address) // net/http has joined it
		tlsConfig, err := tlsFor(ctx, host, protocol)
		if err != nil {
			return nil, err
		}
		conn, err := dialer.tunnel(ctx, "https", address)
		if err != nil {
			return nil, err
		}
		return handshake(ctx, conn, tlsConfig, host)
	}
	return &service{t, timeout}
}

func handshake(ctx context.Context, conn net.Conn, config *tls.Config, host string) (net.Conn, error) {
	if config.ServerName == "" {
		config = config.Clone()
		config.ServerName = host
	}
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

// serviceResponse is a response that has been read whole.
type serviceResponse struct {
	status          int
	header, trailer http.Header
	body            []byte
}

// call makes one request, and may modify header. If only the body could not be read, it returns the status and
// the header with the error. No error holds the URL, whose query may be a secret.
func (s *service) call(ctx context.Context, method, url string, header http.Header, body []byte) (serviceResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	var progress callProgress
	request, err := http.NewRequestWithContext(progress.watch(ctx), method, url, bytes.NewReader(body))
	if err != nil {
		return serviceResponse{}, errors.New("the URL is not valid")
	}
	request.Header = header
	spans.Inject(ctx, header)
	// This header is not sent. It lets net/http ask again if a pooled connection turns out to be closed.
	if _, given := header["Idempotency-Key"]; !given {
		header["Idempotency-Key"] = nil
	}
	header.Set("User-Agent", cmp.Or(header.Get("User-Agent"), "authd"))
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		return serviceResponse{}, progress.classify(err, request)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode < http.StatusOK {
		return serviceResponse{}, notAnOutage{unexpectedStatus(response.StatusCode)}
	}
	a := serviceResponse{status: response.StatusCode, header: response.Header}
	data, err := io.ReadAll(io.LimitReader(response.Body, maxResponseSize+1))
	switch {
	case err != nil:
		return a, err
	case len(data) > maxResponseSize:
		return a, errTooLarge
	}
	a.body = data
	a.trailer = response.Trailer
	return a, nil
}

// getJSON returns the body of a 200.
func (s *service) getJSON(ctx context.Context, url string) ([]byte, error) {
	a, err := s.call(ctx, http.MethodGet, url, http.Header{"Accept": {"application/json"}}, nil)
	if err == nil && a.status != http.StatusOK {
		err = unexpectedStatus(a.status)
	}
	return a.body, err
}

func unexpectedStatus(status int) error {
	return fmt.Errorf("the server answered with status %d", status)
}
