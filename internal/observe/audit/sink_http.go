package audit

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/authd-proxy/authd/internal/settings"
)

// maxAnswerBytes has room for Elasticsearch's answer to a full batch, which may quote each entry.
const maxAnswerBytes = 8 << 20

func newHTTPSink(node string, s *settings.AuditDevice, tlsConfig *tls.Config, timeout time.Duration) (sink, error) {
	address, err := url.Parse(string(s.URL))
	if err != nil {
		return nil, errors.New("the URL is not valid")
	}
	e := &endpoint{settings: s, url: address, header: http.Header{"Content-Type": {"application/json"}}, client: &http.Client{
		Timeout:   timeout,
		Transport: &http.Transport{TLSClientConfig: tlsConfig, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute},
		// A redirect would turn the POST into a GET, and its 200 would lose the batch.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	switch s.Format {
	case "splunk":
		return newSplunkSink(e, node), nil
	case "loki":
		return newLokiSink(e, node), nil
	case "elasticsearch":
		return newElasticsearchSink(e), nil
	case "otlp":
		return newOTLPSink(e, node), nil
	default:
		e.header.Set("Content-Type", "application/x-ndjson")
		return ndjsonSink{e}, nil
	}
}

// ndjsonSink posts the lines as they are, and takes any 2xx status as their acceptance.
type ndjsonSink struct{ *endpoint }

func (n ndjsonSink) Send(ctx context.Context, lines [][]byte) error {
	_, err := n.post(ctx, n.url, bytes.Join(lines, nil))
	return err
}

// endpoint is what the sinks of every HTTP format share.
type endpoint struct {
	settings *settings.AuditDevice
	client   *http.Client
	url      *url.URL
	// header holds the format's headers, which the device's own override.
	header http.Header
}

func (e *endpoint) setDefaultPath(path string) {
	if strings.Trim(e.url.Path, "/") == "" {
		e.url.Path = path
	}
}

// answer is a response, with as much of its body as could be read.
type answer struct {
	status int
	body   []byte
	// cutShort is why the body is incomplete, if it is.
	cutShort error
}

func (a answer) isEmpty() bool { return a.cutShort == nil && len(bytes.TrimSpace(a.body)) == 0 }

// isObjectOf reports whether the body is a JSON object that is empty or has one of fields. Any other object is from
// another service, or is a gateway's error with the wrong status.
func (a answer) isObjectOf(fields ...string) bool {
	var object map[string]json.RawMessage
	if json.Unmarshal(a.body, &object) != nil {
		return false
	}
	return len(object) == 0 || slices.ContainsFunc(fields, func(name string) bool { return object[name] != nil })
}

// refusingStatuses may mean that the batch itself is unacceptable. Any other error status is a problem of the
// sink or the config.
var refusingStatuses = []int{http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}

// post returns an error unless the status is 2xx.
func (e *endpoint) post(ctx context.Context, to *url.URL, body []byte) (answer, error) {
	request, err := e.request(ctx, to, body)
	if err != nil {
		return answer{}, err
	}
	response, err := e.client.Do(request)
	var withURL *url.Error
	if errors.As(err, &withURL) {
		return answer{}, withURL.Err // the URL may hold a token
	} else if err != nil {
		return answer{}, err
	}
	a := answer{status: response.StatusCode}
	a.body, a.cutShort = io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	_ = response.Body.Close()
	switch {
	case a.status/100 == 2:
		return a, nil
	case slices.Contains(refusingStatuses, a.status):
		return a, refusalError{error: e.describe(a)}
	default:
		return a, retryAfterError{error: e.describe(a), wait: retryAfter(response.Header.Get("Retry-After"), time.Now())}
	}
}

func (e *endpoint) request(ctx context.Context, to *url.URL, body []byte) (*http.Request, error) {
	header := e.header.Clone()
	if e.settings.Gzip {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, _ = packer.Write(body) // writing to a buffer cannot fail
		_ = packer.Close()
		body = packed.Bytes()
		header.Set("Content-Encoding", "gzip")
	}
	for name, value := range e.settings.Headers {
		header.Set(name, string(value))
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to.String(), bytes.NewReader(body))
	if err == nil {
		request.Header = header
		request.Host = cmp.Or(header.Get("Host"), request.Host)
	}
	return request, err
}

func (e *endpoint) describe(a answer) error {
	if reason := e.quote(string(a.body)); reason != "" {
		return fmt.Errorf("the sink returned HTTP status %d: %s", a.status, reason)
	}
	return fmt.Errorf("the sink returned HTTP status %d", a.status)
}

// unexpected is the error for a 2xx answer that the collector would not give. It may be a login page, or the
// answer of another service.
func (e *endpoint) unexpected(a answer) error {
	if a.cutShort != nil {
		return fmt.Errorf("reading the sink's answer: %w", a.cutShort)
	}
	return fmt.Errorf("the answer does not fit the format %q, so check the url: %w", e.settings.Format, e.describe(a))
}

// quote makes a sink's text fit for the log and for read-only tokens: one short line, without the device's credentials.
func (e *endpoint) quote(text string) string {
	const maxLength = 400
	for _, secret := range e.secrets() {
		text = strings.ReplaceAll(text, secret, "***")
	}
	return strings.Join(strings.FieldsFunc(cutText(text, maxLength), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " ")
}

// secrets returns the parts of the headers and the URL that may be credentials, longest first. Short ones, such
// as "Bearer", are left out, since they also occur in ordinary text.
func (e *endpoint) secrets() (secrets []string) {
	const minLength = 8
	for _, value := range e.settings.Headers {
		secrets = append(secrets, strings.Fields(string(value))...)
	}
	for argument := range strings.SplitSeq(e.url.RawQuery, "&") {
		_, value, _ := strings.Cut(argument, "=")
		decoded, _ := url.QueryUnescape(value) // if it cannot be decoded, the sink can only quote it as it is
		secrets = append(secrets, value, decoded)
	}
	secrets = slices.DeleteFunc(secrets, func(secret string) bool { return len(secret) < minLength })
	if password, _ := e.url.User.Password(); password != "" {
		secrets = append(secrets, password, base64.StdEncoding.EncodeToString([]byte(e.url.User.Username()+":"+password)))
	}
	slices.SortFunc(secrets, func(a, b string) int { return len(b) - len(a) })
	return secrets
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

func (e *endpoint) Close() { e.client.CloseIdleConnections() }
