package audit

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/observe/netsink"
	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/settings"
)

func newSink(log *Log, s *settings.AuditDevice) (sink, error) {
	const defaultTimeout = 10 * time.Second
	if s.Type == "file" {
		return newFileSink(log, s)
	}
	tlsConfig, err := s.TLS.Load()
	if err != nil {
		return nil, err
	}
	timeout := s.Timeout.Or(defaultTimeout)
	if s.Type == "http" {
		return &httpSink{settings: s, client: &http.Client{
			Timeout:   timeout,
			Transport: &http.Transport{TLSClientConfig: tlsConfig, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute},
			// A redirect would turn the POST into a GET, and its 200 would lose the batch.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}}, nil
	}
	socket := &netsink.Writer{Network: s.Network, Address: s.Address, TLS: tlsConfig, Timeout: timeout}
	var to sink = socket
	if s.Type == "syslog" {
		to = syslog.NewWriter(socket, cmp.Or(s.Facility, "auth"), cmp.Or(s.Tag, "authd"), "audit")
	}
	return socketSink{to}, nil
}

// socketSink reports a line that is too long for a datagram as rejected, since no retry can send it.
type socketSink struct{ sink }

func (s socketSink) Send(ctx context.Context, lines [][]byte) error {
	err := s.sink.Send(ctx, lines)
	if errors.Is(err, syscall.EMSGSIZE) {
		return rejectedError{err}
	}
	return err
}

type httpSink struct {
	settings *settings.AuditDevice
	client   *http.Client
}

// rejectingStatuses mean that the batch itself is unacceptable. Any other error status is a problem of the
// sink or the config, which an operator can fix, so the batch is retried.
var rejectingStatuses = []int{http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}

func (h *httpSink) Send(ctx context.Context, lines [][]byte) error {
	request, err := h.request(ctx, bytes.Join(lines, nil))
	if err != nil {
		return err
	}
	response, err := h.client.Do(request)
	var withURL *url.Error
	if errors.As(err, &withURL) {
		return withURL.Err // the URL may hold a token
	} else if err != nil {
		return err
	}
	// Drain the body, so that the connection can be reused.
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10)
	_ = response.Body.Close()
	err = fmt.Errorf("the sink returned HTTP status %d", response.StatusCode)
	switch {
	case response.StatusCode/100 == 2:
		return nil
	case slices.Contains(rejectingStatuses, response.StatusCode):
		return rejectedError{err}
	default:
		return retryAfterError{err, retryAfter(response.Header.Get("Retry-After"), time.Now())}
	}
}

func (h *httpSink) request(ctx context.Context, body []byte) (*http.Request, error) {
	header := http.Header{"Content-Type": {"application/x-ndjson"}}
	if h.settings.Gzip {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, _ = packer.Write(body) // writing to a buffer cannot fail
		_ = packer.Close()
		body = packed.Bytes()
		header.Set("Content-Encoding", "gzip")
	}
	for name, value := range h.settings.Headers {
		header.Set(name, string(value))
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(h.settings.URL), bytes.NewReader(body))
	if err == nil {
		request.Header = header
		request.Host = cmp.Or(header.Get("Host"), request.Host)
	}
	return request, err
}

func retryAfter(header string, now time.Time) time.Duration {
	const maxWait = time.Hour
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxWait)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(at.Sub(now), maxWait)
	}
	return 0
}

func (h *httpSink) Close() { h.client.CloseIdleConnections() }
