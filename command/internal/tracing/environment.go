package tracing

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
)

// config is a tracing block with the environment and the defaults filled in. Its Endpoint has the whole path.
type config struct {
	settings.Tracing
	tlsConfig *tls.Config
	// maxQueued bounds the spans that wait or are being sent.
	maxQueued int
	// delay is the longest time between two batches.
	delay time.Duration
}

const tracesPath = "/v1/traces"

// resolve returns nil if tracing is off.
func resolve(block *settings.Tracing) (*config, error) {
	_, endpoint := exporterVariable("ENDPOINT")
	if (block == nil && endpoint == "") || strings.EqualFold(variable("OTEL_SDK_DISABLED"), "true") || variable("OTEL_TRACES_EXPORTER") == "none" {
		return nil, nil
	}
	c := &config{}
	if block != nil {
		c.Tracing = *block
	}
	for _, fill := range []func() error{c.fillProtocol, c.fillEndpoint, c.fillHeaders, c.fillGzip, c.fillSampling, c.fillNumbers, c.fillTLS} {
		if err := fill(); err != nil {
			return nil, fmt.Errorf("tracing: %w", err)
		}
	}
	if err := c.Validate(); err != nil {
		return nil, fmt.Errorf("tracing, with the OTEL_* variables filled in: %w", err)
	}
	return c, nil
}

func variable(name string) string { return strings.TrimSpace(os.Getenv(name)) }

// exporterVariable reads the exporter's variable for traces, or else the one for all signals.
func exporterVariable(suffix string) (name, value string) {
	name = "OTEL_EXPORTER_OTLP_TRACES_" + suffix
	if variable(name) == "" {
		name = "OTEL_EXPORTER_OTLP_" + suffix
	}
	return name, variable(name)
}

func (c *config) fillProtocol() error {
	name, value := exporterVariable("PROTOCOL")
	c.Protocol = cmp.Or(c.Protocol, settings.TracingProtocol(value), settings.TracingOverHTTP)
	if c.Protocol != settings.TracingOverHTTP && c.Protocol != settings.TracingOverGRPC {
		return fmt.Errorf("%s is %.40q, but must be http/protobuf or grpc", name, value)
	}
	return nil
}

func (c *config) fillEndpoint() error {
	overHTTP := c.Protocol == settings.TracingOverHTTP
	if c.Endpoint != "" {
		if parsed, err := url.Parse(string(c.Endpoint)); err == nil && overHTTP && strings.Trim(parsed.Path, "/") == "" {
			c.Endpoint = policy.URL(parsed.JoinPath(tracesPath).String())
		}
		return nil
	}
	name, value := exporterVariable("ENDPOINT")
	if value == "" {
		return errors.New("endpoint is not set, and nor is OTEL_EXPORTER_OTLP_ENDPOINT")
	}
	if !overHTTP && !strings.Contains(value, "://") {
		// For gRPC, a bare host and port is usual.
		scheme := "https://"
		if _, insecure := exporterVariable("INSECURE"); strings.EqualFold(insecure, "true") {
			scheme = "http://"
		}
		value = scheme + value
	}
	if overHTTP && name == "OTEL_EXPORTER_OTLP_ENDPOINT" {
		value = strings.TrimSuffix(value, "/") + tracesPath
	}
	c.Endpoint = policy.URL(value)
	return nil
}

func (c *config) fillHeaders() error {
	name, value := exporterVariable("HEADERS")
	if c.Headers != nil || value == "" {
		return nil
	}
	c.Headers = map[string]schema.Secret{}
	for item := range strings.SplitSeq(strings.Trim(value, ","), ",") {
		key, escaped, found := strings.Cut(item, "=")
		key = strings.TrimSpace(key)
		decoded, err := url.PathUnescape(strings.TrimSpace(escaped))
		// An error must not show the text, of which any part may be the secret.
		if !found || err != nil || !httpguts.ValidHeaderFieldName(key) {
			return fmt.Errorf("%s is not a list such as name=value,name=value", name)
		}
		c.Headers[key] = schema.Secret(decoded)
	}
	return nil
}

func (c *config) fillGzip() error {
	if c.Gzip != nil {
		return nil
	}
	name, value := exporterVariable("COMPRESSION")
	if value != "" && value != "none" && value != "gzip" {
		return fmt.Errorf("%s is %.40q, but must be gzip or none", name, value)
	}
	c.Gzip = new(value == "gzip")
	return nil
}

func (c *config) fillSampling() error {
	whole := strings.ToLower(cmp.Or(variable("OTEL_TRACES_SAMPLER"), "parentbased_always_on"))
	sampler, parentBased := strings.CutPrefix(whole, "parentbased_")
	ratio, known := map[string]string{"always_on": "1", "always_off": "0", "traceidratio": cmp.Or(variable("OTEL_TRACES_SAMPLER_ARG"), "1")}[sampler]
	c.ParentBased = cmp.Or(c.ParentBased, new(parentBased || !known))
	if c.SampleRatio != nil {
		return nil
	}
	if !known {
		return fmt.Errorf("OTEL_TRACES_SAMPLER is %.40q, but must be always_on, always_off or traceidratio, with or without parentbased_ in front", whole)
	}
	parsed, err := strconv.ParseFloat(ratio, 64)
	if err != nil || !(parsed >= 0 && parsed <= 1) {
		return fmt.Errorf("OTEL_TRACES_SAMPLER_ARG is %.40q, but must be between 0 and 1", ratio)
	}
	c.SampleRatio = &parsed
	return nil
}

func (c *config) fillNumbers() error {
	timeoutName, _ := exporterVariable("TIMEOUT")
	timeout, badTimeout := numberIn(timeoutName, 10_000)
	delay, badDelay := numberIn("OTEL_BSP_SCHEDULE_DELAY", 1000)
	maxQueued, badQueue := numberIn("OTEL_BSP_MAX_QUEUE_SIZE", 2048)
	// The SDK reads this one itself, and would panic at a negative one.
	_, badBatch := numberIn("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 1)
	c.Timeout = cmp.Or(c.Timeout, schema.Duration(time.Duration(timeout)*time.Millisecond))
	c.delay = time.Duration(delay) * time.Millisecond
	c.maxQueued = maxQueued
	return cmp.Or(badTimeout, badDelay, badQueue, badBatch)
}

func numberIn(name string, fallback int) (int, error) {
	const maxNumber = 1_000_000
	value := variable(name)
	if value == "" {
		return fallback, nil
	}
	number, err := strconv.Atoi(value)
	if err != nil || number < 1 || number > maxNumber {
		return 0, fmt.Errorf("%s is %.40q, but must be a whole number between 1 and %d", name, value, maxNumber)
	}
	return number, nil
}

func (c *config) usesTLS() bool {
	return strings.HasPrefix(strings.ToLower(string(c.Endpoint)), "https:")
}

func (c *config) fillTLS() (err error) {
	if c.TLS == nil && c.usesTLS() {
		path := func(suffix string) schema.Path {
			_, value := exporterVariable(suffix)
			return schema.Path(value)
		}
		c.TLS = &settings.ClientTLS{CAFile: path("CERTIFICATE"), CertFile: path("CLIENT_CERTIFICATE"), KeyFile: path("CLIENT_KEY")}
	}
	c.tlsConfig, err = c.TLS.Load()
	return err
}
