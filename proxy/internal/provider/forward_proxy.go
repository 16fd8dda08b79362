package provider

import (
	"bufio"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"

	"golang.org/x/net/http/httpproxy"
)

// dialer connects to a provider's server, through the forward proxy of the node's environment if the provider asks for that.
type dialer struct {
	net.Dialer
	// proxyFor returns nil for a server that is reached directly.
	proxyFor func(*url.URL) (*url.URL, error)
}

func newDialer(direct net.Dialer, useProxy bool) *dialer {
	if useProxy {
		return &dialer{direct, httpproxy.FromEnvironment().ProxyFunc()}
	}
	return &dialer{direct, func(*url.URL) (*url.URL, error) { return nil, nil }}
}

// find returns the proxy for a server, or nil. Its errors leave out the proxy's URL, which may hold a password.
func (d *dialer) find(scheme, address string) (*url.URL, error) {
	proxy, err := d.proxyFor(&url.URL{Scheme: scheme, Host: address})
	if err != nil || (proxy != nil && proxy.Scheme != "http") {
		return nil, errors.New("HTTPS_PROXY and HTTP_PROXY must be URLs that start with http://")
	}
	return proxy, nil
}

// plainProxy is the Proxy of an http.Transport. It leaves https to tunnel, because
// net/http would not use the provider's TLS settings through a proxy.
func (d *dialer) plainProxy(r *http.Request) (*url.URL, error) {
	if r.URL.Scheme != "http" {
		return nil, nil
	}
	return d.find("http", r.URL.Host)
}

// tunnel connects to address, by a CONNECT request if there is a proxy for it.
func (d *dialer) tunnel(ctx context.Context, scheme, address string) (net.Conn, error) {
	proxy, err := d.find(scheme, address)
	if err != nil {
		return nil, err
	}
	if proxy == nil {
		return d.DialContext(ctx, "tcp", address)
	}
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	conn, err := d.DialContext(ctx, "tcp", net.JoinHostPort(proxy.Hostname(), cmp.Or(proxy.Port(), "80")))
	if err != nil {
		return nil, fmt.Errorf("the forward proxy: %w", err)
	}
	keepOpen := context.AfterFunc(ctx, func() { _ = conn.Close() })
	err = connect(conn, address, proxy.User)
	if !keepOpen() {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("the forward proxy: %w", err)
	}
	return conn, nil
}

func connect(conn net.Conn, address string, user *url.Userinfo) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{"User-Agent": {"authd"}}}
	if user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return err
	}
	// An HTTP/2 server may speak first, so nothing past the proxy's answer may be read.
	response, err := http.ReadResponse(bufio.NewReader(byteByByte{io.LimitReader(conn, maxResponseHead)}), request)
	if err == nil && response.StatusCode != http.StatusOK {
		err = unexpectedStatus(response.StatusCode)
	}
	return err
}

// byteByByte keeps a bufio.Reader from reading ahead.
type byteByByte struct{ io.Reader }

func (r byteByByte) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(1, len(p))]) }
