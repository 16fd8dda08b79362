package upstream

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// echoes returns each line as it comes, and the request's trailer as its own.
func echoes(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex()
	w.Header().Set("X-Proto", r.Proto)
	_ = control.Flush()
	for lines := bufio.NewScanner(r.Body); lines.Scan(); _ = control.Flush() {
		_, _ = fmt.Fprintln(w, lines.Text())
	}
	w.Header().Set(http.TrailerPrefix+"X-Echo", r.Trailer.Get("X-Sum"))
}

func (n *node) exchangeLines(pool *Pool, header http.Header, wantProto string) {
	n.Helper()
	request, client := streamed("POST", -1)
	request.Header = header
	request.Trailer = http.Header{"X-Sum": nil}
	x, answer, failure := start(pool, request)
	defer x.Close()
	if failure != nil {
		n.Fatal(failure, failure.Cause)
	}
	testutil.Equal(n, "protocol", answer.Get("X-Proto"), wantProto)
	lines := bufio.NewReader(x)
	for _, line := range []string{"ping\n", "pong\n"} {
		client.send(line)
		got, _ := lines.ReadString('\n')
		testutil.Equal(n, "echo", got, line)
	}
	request.Trailer.Set("X-Sum", "42")
	_ = client.Close()
	_, err := lines.ReadByte()
	testutil.Equal(n, "end", err, io.EOF)
	testutil.Equal(n, "trailer", x.Response.Trailer.Get("X-Echo"), "42")
}

func TestFullDuplexWithTrailers(t *testing.T) {
	bothModes(t, func(n *node) {
		server := n.unstarted(echoes)
		server.Config.Protocols = new(http.Protocols)
		server.Config.Protocols.SetHTTP1(true)
		server.Config.Protocols.SetUnencryptedHTTP2(true)
		server.Start()
		grpc := http.Header{"Content-Type": {"application/grpc+proto"}, "Te": {"trailers"}}
		n.exchangeLines(n.url(server.URL), nil, "HTTP/1.1")
		n.exchangeLines(n.url(server.URL), http.Header{"Content-Type": {"application/grpc-web"}}, "HTTP/1.1")
		n.exchangeLines(n.url(server.URL), grpc, "HTTP/2.0")
		n.exchangeLines(n.url("h2c://"+server.address()), nil, "HTTP/2.0")
		n.exchangeLines(n.backend(policy.Backend{Protocol: policy.ProtocolHTTP2}, server.URL), nil, "HTTP/2.0")
		n.exchangeLines(n.backend(policy.Backend{Protocol: policy.ProtocolHTTP1}, server.URL), grpc, "HTTP/1.1")
	})
}

func TestEventsArriveAsTheyAreSent(t *testing.T) {
	bothModes(t, func(n *node) {
		events := make(chan string)
		left := make(chan bool)
		ctx, leave := context.WithCancel(n.Context())
		defer leave()
		x, _ := n.hold(n.url(n.serve(func(w http.ResponseWriter, r *http.Request) {
			for _ = http.NewResponseController(w).Flush(); ; _ = http.NewResponseController(w).Flush() {
				select {
				case event := <-events:
					_, _ = io.WriteString(w, event)
				case <-r.Context().Done():
					close(left)
					return
				}
			}
		}).URL), Request{Context: ctx})
		lines := bufio.NewReader(x)
		for _, event := range []string{"data: 1\n", "data: 2\n"} {
			events <- event
			got, _ := lines.ReadString('\n')
			testutil.Equal(n, "event", got, event)
		}
		leave()
		_, err := lines.ReadByte()
		testutil.Equal(n, "error", err.Error(), reasons[ClientGone].message)
		testutil.Receive(n, "left", left)
	})
}

func noise(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

func digest(r io.Reader) string {
	hash := sha256.New()
	size, err := io.Copy(hash, r)
	return fmt.Sprintf("%d %x %v", size, hash.Sum(nil), err)
}

func digests(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, digest(r.Body)) }

func TestBodiesOfEverySize(t *testing.T) {
	bothModes(t, func(n *node) {
		up := n.url(n.serve(digests).URL)
		for _, size := range []int64{1, responseBufferSize, maxSmallBody, maxSmallBody + 1, 1 << 20} {
			want := digest(noise(size))
			testutil.Equal(n, "upload", do(up, Request{Method: "PUT", Body: noise(size), ContentLength: size}).outcome(), want)
			testutil.Equal(n, "chunked upload", do(up, Request{Method: "GET", Body: noise(size), ContentLength: -1}).outcome(), want)
			down := n.url(n.serve(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Length", fmt.Sprint(size))
				_, _ = io.Copy(w, noise(size))
			}).URL)
			for range 2 {
				testutil.Equal(n, "download", digest(strings.NewReader(get(down))), want)
			}
		}
	})
}

func TestUploadThatGoesWrongIsTheClientsFault(t *testing.T) {
	bothModes(t, func(n *node) {
		pool := n.backend(policy.Backend{}, n.serve(hangs).URL, n.serve(hangs).URL)
		for _, length := range []int64{9, maxSmallBody + 1, -1} {
			for err, want := range map[error]Reason{
				os.ErrDeadlineExceeded: ClientTimeout, io.ErrUnexpectedEOF: BadBody, &http.MaxBytesError{}: BodyTooLarge,
			} {
				got := do(pool, Request{Method: "PUT", ContentLength: length, Body: io.MultiReader(strings.NewReader("ab"), iotest.ErrReader(err))})
				testutil.Equal(n, fmt.Sprint(length, err), got.reason, want)
			}
		}
		testutil.Equal(n, "short", do(pool, Request{Method: "PUT", ContentLength: maxSmallBody + 1, Body: strings.NewReader("ab")}).reason, BadBody)
		for _, server := range pool.Status().Servers {
			testutil.Equal(n, "failures and load", server.Failures+uint64(server.Active), 0)
		}
	})
}

func TestEarlyReplyDuringAnUpload(t *testing.T) {
	bothModes(t, func(n *node) {
		pool := n.url("http://" + n.raw(func(w wire) {
			_, _ = http.ReadRequest(w.Reader)
			w.send("HTTP/1.1 413 \r\nConnection: close\r\nContent-Length: 2\r\n\r\nno")
		}))
		for range 10 {
			for _, size := range []int64{maxSmallBody, 1 << 30} {
				testutil.Equal(n, fmt.Sprint(size), do(pool, Request{Method: "POST", Body: noise(size), ContentLength: size}).outcome(), "no")
			}
		}
		request, client := streamed("POST", 1<<20)
		go client.send(longValue)
		testutil.Equal(n, "a client that has stalled", do(pool, request).outcome(), "no")
	})
}

func TestExpectContinue(t *testing.T) {
	bothModes(t, func(n *node) {
		request, client := streamed("PUT", 2)
		request.Header = http.Header{"Expect": {"100-continue"}}
		done := goDo(n.url(n.named("a").URL), request)
		testutil.Equal(n, "interim status", testutil.Receive(n, "informed", client.informed), http.StatusContinue)
		client.send("hi")
		_ = client.Close()
		testutil.Equal(n, "answer", testutil.Receive(n, "done", done).outcome(), "ahi")

		request, client = streamed("PUT", 2)
		request.Header = http.Header{"Expect": {"100-continue"}}
		testutil.Equal(n, "refusal", do(n.url(n.serve(http.NotFound).URL), request).Status, http.StatusNotFound)
		testutil.Equal(n, "interim responses", len(client.informed), 0)
	})
}

func TestEarlyHintsArePassedOn(t *testing.T) {
	bothModes(t, func(n *node) {
		request, client := streamed("GET", 0)
		proceed := make(chan bool)
		done := goDo(n.url(n.serve(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusEarlyHints)
			<-proceed
		}).URL), request)
		testutil.Equal(n, "interim status", testutil.Receive(n, "informed", client.informed), http.StatusEarlyHints)
		close(proceed)
		testutil.Equal(n, "status", testutil.Receive(n, "done", done).Status, http.StatusOK)
	})
}

func TestUpgradeOutlastsAChangeOfPolicy(t *testing.T) {
	bothModes(t, func(n *node) {
		address := n.raw(func(w wire) {
			w.next()
			w.send("HTTP/1.1 101 \r\nConnection: upgrade\r\nUpgrade: WebSocket\r\nX-Server: a\r\n\r\nhello ")
			_, _ = io.Copy(w.Conn, w.Reader)
			w.send(" bye")
		})
		pool := n.backend(policy.Backend{}, "http://"+address)
		testutil.Equal(n, "another protocol", do(pool, Request{Header: http.Header{"Connection": {"Upgrade"}, "Upgrade": {"chat"}}}).reason, ServerFailed)
		x, header, _ := start(pool, Request{Header: http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}}})
		defer x.Close()
		testutil.Equal(n, "header", fmt.Sprint(header), "map[Connection:[Upgrade] Upgrade:[WebSocket] X-Server:[a]]")
		n.backend(policy.Backend{IdleTimeout: forever}, "http://"+address)
		testutil.Equal(n, "load", pool.Status().Servers[0].Active, 1)
		_, _ = io.WriteString(x.Response.Tunnel, "echo")
		testutil.Must(n, x.Response.Tunnel.CloseWrite())
		got, _ := io.ReadAll(x.Response.Tunnel)
		testutil.Equal(n, "tunnel", string(got), "hello echo bye")
	})
}
