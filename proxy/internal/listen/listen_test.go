package listen

import (
	"bufio"
	"bytes"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/authd-proxy/authd/internal/settings"
)

func TestRatesRefillAndARefusalSpendsNothing(t *testing.T) {
	t.Parallel()
	l := &settings.Listener{MaxConnectionRate: 3, MaxConnectionRatePerAddress: 2}
	a := netip.MustParseAddr("192.0.2.1")
	b := netip.MustParseAddr("192.0.2.2")
	var g connCaps
	for i, step := range []struct {
		at        time.Duration
		from      netip.Addr
		refusedBy string
	}{
		{0, a, ""}, {0, a, ""}, {0, a, "max_connection_rate_per_address"}, {0, b, ""}, {0, b, "max_connection_rate"},
		{340 * time.Millisecond, a, "max_connection_rate_per_address"}, {340 * time.Millisecond, b, ""},
		{time.Hour, a, ""}, {time.Hour, a, ""}, {time.Hour, a, "max_connection_rate_per_address"},
	} {
		if got := g.admit(l, step.from, step.at); got != step.refusedBy {
			t.Errorf("step %d was refused by %q, want %q", i, got, step.refusedBy)
		}
	}
}

func TestOnlyClientsThatHaveLeftAreForgotten(t *testing.T) {
	t.Parallel()
	l := &settings.Listener{MaxConnectionsPerAddress: 1}
	var g connCaps
	stays := netip.MustParseAddr("10.0.0.0")
	g.admit(l, stays, 0)
	for i, passing := 0, stays.Next(); i < 10_000; i, passing = i+1, passing.Next() {
		g.enter(l)
		g.admit(l, passing, 0)
		g.leave(passing)
	}
	if refusedBy := g.admit(l, stays, 0); refusedBy == "" || len(g.clients) > 2000 {
		t.Errorf("the client that stayed met %q, and %d are remembered", refusedBy, len(g.clients))
	}
}

// FuzzProxyHeader checks that a header, however it is split, takes the bytes that the library would take and no more.
func FuzzProxyHeader(f *testing.F) {
	for _, seed := range []string{
		"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET", "PROXY TCP4 192.0.2.1 192.0.2.2 1 22\r\n\r\n", "PROXY UNKNOWN\r\nx", "PROXY " + strings.Repeat("x", 200),
		string(proxyproto.SIGV2) + "\x21\x11\x00\x0cabcdefghijklGET", string(proxyproto.SIGV2) + "\x20\x00\x00\x00G", "GET / HTTP/1.1\r\n\r\n",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		ours := bytes.NewReader(data)
		theirs := bufio.NewReader(bytes.NewReader(data))
		got, err := readProxyHeader(iotest.OneByteReader(ours))
		if taken := len(data) - ours.Len(); taken > maxProxyHeaderSize {
			t.Fatalf("took %d bytes", taken)
		}
		if err != nil {
			return
		}
		want, err := proxyproto.Read(theirs)
		if rest, _ := io.ReadAll(theirs); err != nil || !got.EqualsTo(want) || len(rest) != ours.Len() {
			t.Fatalf("got %v and left %d bytes; the library gave %v, %v and left %d", got, ours.Len(), want, err, len(rest))
		}
	})
}
