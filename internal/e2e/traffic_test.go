package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

var httpClient = &http.Client{
	Timeout:       testutil.Timeout,
	Transport:     &http.Transport{MaxIdleConnsPerHost: 64},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// reply is an HTTP response. If no complete response came, status is 0 and body
// is the error.
type reply struct {
	status int
	header http.Header
	body   string
}

func (r reply) String() string { return fmt.Sprintf("%d %s", r.status, r.body) }

// send may be called from any goroutine. headers alternates names and values.
func send(method, url, body string, headers ...string) reply {
	return sendWith(httpClient, method, url, body, headers...)
}

func sendWith(client *http.Client, method, url, body string, headers ...string) reply {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return reply{body: err.Error()}
	}
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := client.Do(request)
	if err != nil {
		return reply{body: err.Error()}
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return reply{body: err.Error()}
	}
	return reply{response.StatusCode, response.Header, string(text)}
}

func bearer(token string) []string { return []string{"Authorization", "Bearer " + token} }

func from(address string) []string { return []string{"X-Forwarded-For", address} }

// atOnce sends count requests concurrently, and tallies their statuses.
func atOnce(count int, request func(i int) reply) map[int]int {
	statuses := make([]int, count)
	var senders sync.WaitGroup
	for i := range count {
		senders.Go(func() { statuses[i] = request(i).status })
	}
	senders.Wait()
	tally := map[int]int{}
	for _, status := range statuses {
		tally[status]++
	}
	return tally
}

// wantStatuses requires the replies to have the statuses in want, in order.
func wantStatuses(t testing.TB, want []int, replies ...reply) {
	t.Helper()
	if !slices.EqualFunc(replies, want, func(r reply, status int) bool { return r.status == status }) {
		t.Errorf("got %v, want the statuses %v", replies, want)
	}
}

func wantStatus(t testing.TB, want int, r reply) {
	t.Helper()
	wantStatuses(t, []int{want}, r)
}

// backend counts requests by path. It holds one with the query "hold" until release is called.
type backend struct {
	url string

	mu     sync.Mutex // guards the fields below
	counts map[string]int
	// released is closed and replaced by each release.
	released chan struct{}
}

func startBackend(t testing.TB) *backend {
	b := &backend{counts: map[string]int{}, released: make(chan struct{})}
	server := httptest.NewServer(b)
	t.Cleanup(server.Close)
	t.Cleanup(b.release)
	b.url = server.URL
	return b
}

func (b *backend) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	b.counts[r.URL.Path]++
	released := b.released
	b.mu.Unlock()
	if r.URL.Query().Has("hold") {
		select {
		case <-released:
		case <-r.Context().Done():
		}
	}
	_, _ = io.WriteString(w, "ok")
}

// release lets the requests held so far go on.
func (b *backend) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	close(b.released)
	b.released = make(chan struct{})
}

func (b *backend) count(path string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.counts[path]
}

// openRoute is a policy that forwards everything, from anyone, to b.
func (b *backend) openRoute() string {
	return fmt.Sprintf("route \"all\" {\nurl = %q\nauth { required = false }\n}\n", b.url)
}
