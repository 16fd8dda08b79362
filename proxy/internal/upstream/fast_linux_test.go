package upstream

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// A server's closing can cross a request on the wire. Here it comes after the last look at the connection.
func TestRequestThatCrossesAClosingIsKnownToBeUnsent(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	for name, readsFirst := range map[string]bool{"closed before": false, "closed after": true} {
		for _, fast := range []bool{true, false} {
			closed := make(chan bool, 1)
			conn, err := net.Dial("tcp", n.raw(func(w wire) {
				if readsFirst {
					w.next()
				}
				_ = w.Close()
				closed <- true
			}))
			testutil.Must(n, err)
			if !readsFirst {
				testutil.Receive(t, "closed", closed)
			}
			const request = "POST / HTTP/1.1\r\nHost: a\r\n\r\n"
			if fast {
				s := new(socket)
				s.attach(conn)
				s.begin(&Exchange{Request: Request{Context: t.Context()}}, monotime.Now(), 0)
				s.pending = []byte(request)
				s.mode = modeExchange
				_, err = s.Read(make([]byte, 1))
				testutil.Equal(t, name+", fast", s.mayHaveDelivered(err), readsFirst)
				s.end()
				_ = s.Close()
			} else {
				metered := newMeteredConn(conn).(*meteredConn)
				_, _ = io.WriteString(metered, request)
				_, _ = metered.Read(make([]byte, 1))
				_ = metered.Close()
				testutil.Equal(t, name+", standard", metered.mayHaveDelivered(0), readsFirst)
			}
		}
	}
}

func TestHeadLargerThanTheKernelsBuffer(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	large := Request{Header: http.Header{"X": {strings.Repeat("v", 256<<10)}}}
	shrink := func(pool *Pool) *Pool {
		testutil.Equal(t, "first", get(pool), "a")
		testutil.Must(n, pool.servers[0].destination.endpoint.fast.idle[0].socket.Conn.(*net.TCPConn).SetWriteBuffer(4<<10))
		return pool
	}
	testutil.Equal(t, "a server that reads it", do(shrink(n.url(n.named("a").URL)), large).outcome(), "a")

	deaf := "http://" + n.raw(func(w wire) {
		_ = w.Conn.(*net.TCPConn).SetReadBuffer(4 << 10)
		w.next()
		w.send(ok("a"))
		<-n.Context().Done()
	})
	shrink(n.url(deaf))
	testutil.Equal(t, "one that does not", do(n.backend(policy.Backend{ResponseTimeout: ms(20)}, deaf), large).reason, ResponseTimeout)
}

func TestQuickRequestAllocatesOnlyItsResponsesHeader(t *testing.T) {
	exchange := quickExchange(t, newNode(t, true).pools)
	// The race detector makes sync.Pool drop some of what it is given, so the best run counts.
	fewest := 100.0
	for range 20 {
		fewest = min(fewest, testing.AllocsPerRun(1, exchange))
	}
	testutil.Equal(t, "allocations", fewest, 2)
}
