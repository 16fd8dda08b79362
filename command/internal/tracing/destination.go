package tracing

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"

	"github.com/authd-proxy/authd/internal/settings"
)

// firstRetryDelay is short, so that a retry fits into the timeout of a batch.
const firstRetryDelay = 500 * time.Millisecond

// destination is a collector. It is dialled when the first batch is sent.
type destination struct {
	exporter *otlptrace.Exporter
	timeout  time.Duration
	headers  map[string]string
	// disconnect closes the connections, which the exporter does not own.
	disconnect func()
}

func newDestination(c *config) (d *destination, err error) {
	d = &destination{timeout: time.Duration(c.Timeout), headers: map[string]string{}}
	for name, value := range c.Headers {
		d.headers[name] = string(value)
	}
	connect := d.connectHTTP
	if c.Protocol == settings.TracingOverGRPC {
		connect = d.connectGRPC
	}
	if err := connect(c); err != nil {
		return nil, err
	}
	return d, nil
}

// connectHTTP gives every option, since the exporter would otherwise take it from the environment.
func (d *destination) connectHTTP(c *config) (err error) {
	transport := &http.Transport{TLSClientConfig: c.tlsConfig, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute, TLSHandshakeTimeout: d.timeout}
	// A redirect would carry the headers, which may be secret, to another server.
	client := &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	compression := otlptracehttp.NoCompression
	if *c.Gzip {
		compression = otlptracehttp.GzipCompression
	}
	d.disconnect = transport.CloseIdleConnections
	d.exporter, err = otlptracehttp.New(context.Background(),
		otlptracehttp.WithEndpointURL(string(c.Endpoint)), otlptracehttp.WithHTTPClient(client), otlptracehttp.WithTLSClientConfig(c.tlsConfig),
		otlptracehttp.WithHeaders(d.headers), otlptracehttp.WithCompression(compression),
		otlptracehttp.WithRetry(otlptracehttp.RetryConfig{Enabled: true, InitialInterval: firstRetryDelay, MaxInterval: d.timeout, MaxElapsedTime: d.timeout}),
	)
	return err
}

func (d *destination) connectGRPC(c *config) error {
	endpoint, _ := url.Parse(string(c.Endpoint)) // it has been validated
	security := insecure.NewCredentials()
	defaultPort := "80"
	if c.usesTLS() {
		security = credentials.NewTLS(c.tlsConfig)
		defaultPort = "443"
	}
	options := []grpc.DialOption{grpc.WithTransportCredentials(security), grpc.WithNoProxy()}
	if *c.Gzip {
		options = append(options, grpc.WithDefaultCallOptions(grpc.UseCompressor(gzip.Name)))
	}
	conn, err := grpc.NewClient("passthrough:///"+net.JoinHostPort(endpoint.Hostname(), cmp.Or(endpoint.Port(), defaultPort)), options...)
	if err != nil {
		return err
	}
	d.disconnect = func() { _ = conn.Close() }
	d.exporter, err = otlptracegrpc.New(context.Background(),
		otlptracegrpc.WithGRPCConn(conn), otlptracegrpc.WithHeaders(d.headers), otlptracegrpc.WithTimeout(d.timeout),
		otlptracegrpc.WithRetry(otlptracegrpc.RetryConfig{Enabled: true, InitialInterval: firstRetryDelay, MaxInterval: d.timeout, MaxElapsedTime: d.timeout}),
	)
	if err != nil {
		d.disconnect()
	}
	return err
}

// close must not overlap the sending of a batch.
func (d *destination) close() {
	_ = d.exporter.Shutdown(context.Background()) // it has nothing to flush
	d.disconnect()
}

// describe returns the text of an error for the log. A collector's answer may be long, and may repeat a header.
func (d *destination) describe(err error) string {
	const maxLength = 500
	message := err.Error()
	for _, value := range d.headers {
		for word := range strings.FieldsSeq(value) {
			message = strings.ReplaceAll(message, word, "***")
		}
	}
	return message[:min(len(message), maxLength)]
}
