package acme

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/crypto/acme"

	"github.com/authd-proxy/authd/internal/cafile"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	callTimeout     = 30 * time.Second
	maxResponseSize = 1 << 20
	// maxRetryAfter is the longest window of Let's Encrypt's limits. A longer Retry-After is cut to it.
	maxRetryAfter = 7 * 24 * time.Hour
	// maxRepeatDelay is the longest Retry-After that is waited out within an order. A longer one ends the order.
	maxRepeatDelay = 10 * time.Second
)

func newClient(config *settings.ACME, key crypto.Signer) (client *acme.Client, err error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSClientConfig: &tls.Config{}}
	if config.CAFile != "" {
		transport.TLSClientConfig.RootCAs, err = cafile.Read(string(config.CAFile))
		if err != nil {
			return nil, err
		}
	}
	return &acme.Client{
		Key: key, DirectoryURL: config.DirectoryURL, UserAgent: "authd", RetryBackoff: repeatDelay,
		HTTPClient: &http.Client{Transport: watchingTransport{transport}, Timeout: callTimeout},
	}, nil
}

// repeatDelay returns the wait before a call that has failed so many times is repeated, or 0 to give
// up. The library's own rule repeats a call until the context ends, whatever the CA has said.
func repeatDelay(failures int, _ *http.Request, response *http.Response) time.Duration {
	const maxRepeats, maxNonceRepeats = 2, 20
	wait := retryAfter(response.Header)
	// The only other 4xx that the library repeats is a stale nonce, which is no fault of either side.
	staleNonce := response.StatusCode/100 == 4 && response.StatusCode != http.StatusTooManyRequests
	switch {
	case wait > maxRepeatDelay:
		return 0
	case staleNonce && failures <= maxNonceRepeats:
		return max(wait, time.Duration(failures)*10*time.Millisecond)
	case failures > maxRepeats:
		return 0
	case wait > 0 || response.StatusCode == http.StatusTooManyRequests:
		return wait
	}
	return time.Duration(failures) * time.Second
}

// retryAfter returns the wait that a response asks for, in seconds or as a date, or 0.
func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	// The date is by the CA's clock.
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = wallclock.Now()
	}
	return min(max(until.Sub(now), 0), maxRetryAfter)
}

type retryAtKey struct{}

// watchRetryAfter returns a context whose calls move retryAt to the end of any wait that the CA asks
// for. The library's errors do not carry every such wait. The calls must be made one at a time.
func watchRetryAfter(ctx context.Context, retryAt *time.Time) context.Context {
	return context.WithValue(ctx, retryAtKey{}, retryAt)
}

// watchingTransport serves watchRetryAfter, and bounds the size of a response.
type watchingTransport struct{ inner http.RoundTripper }

func (t watchingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.inner.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	response.Body = http.MaxBytesReader(nil, response.Body, maxResponseSize)
	wait := retryAfter(response.Header)
	// The library polls without a pause if the wait is negative, so it gets the value as it was read here.
	response.Header.Set("Retry-After", strconv.Itoa(int(wait/time.Second)))
	if retryAt, watched := request.Context().Value(retryAtKey{}).(*time.Time); watched && wait > 0 {
		*retryAt = later(*retryAt, wallclock.Now().Add(wait))
	}
	return response, nil
}

// describe bounds an error for the log, since it may quote a whole response.
func describe(err error) string { return fmt.Sprintf("%.1000s", err) }
