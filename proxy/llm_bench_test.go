package proxy

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// streamRig opens streams through a proxy. It holds both ends of each as bare sockets, so that nearly all the
// memory and time that they take is the proxy's.
type streamRig struct {
	*node
	backend net.Listener
}

func newStreamRig(b *testing.B, api string) streamRig {
	backend, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(b, err)
	b.Cleanup(func() { _ = backend.Close() })
	config := fmt.Sprintf("user \"u\" { tokens = [\"u\"] }\nroute \"r\" {\nurl = \"http://%s\"\n%s\n}", backend.Addr(), api)
	return streamRig{start(b, config+smallModel+budget("tokens", 1e12)+budget("spend", 1e6), func(c *Config) { c.Observers = nil }), backend}
}

func (r streamRig) open(promptSize int) (client, server net.Conn) {
	body := `{"messages":"` + strings.Repeat("a", promptSize) + `",` + streamedChat[1:]
	client, err := net.Dial("tcp", r.address)
	testutil.Must(r.t, err)
	_, err = fmt.Fprintf(client, "POST %s HTTP/1.1\r\nHost: a\r\n%s\r\nContent-Length: %d\r\n\r\n%s", chatPath, bearer("u"), len(body), body)
	testutil.Must(r.t, err)
	server, err = r.backend.Accept()
	testutil.Must(r.t, err)
	r.t.Cleanup(func() {
		_ = client.Close()
		_ = server.Close()
	})
	request, err := http.ReadRequest(bufio.NewReader(server))
	testutil.Must(r.t, err)
	_, _ = io.Copy(io.Discard, request.Body)
	_, err = io.WriteString(server, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
	testutil.Must(r.t, err)
	return client, server
}

// relay sends events, and returns when the client has them.
func (r streamRig) relay(client, server net.Conn, events int) {
	_, err := io.WriteString(server, strings.Repeat(answerChunk, events))
	testutil.Must(r.t, err)
	var buffer [4 << 10]byte
	for events > 0 {
		n, err := client.Read(buffer[:])
		testutil.Must(r.t, err)
		events -= strings.Count(string(buffer[:n]), "]")
	}
}

// BenchmarkStreamedEvent times an event from the backend's write to the client's read.
func BenchmarkStreamedEvent(b *testing.B) {
	for name, api := range map[string]string{"api": openAIAPI, "plain": ""} {
		b.Run(name, func(b *testing.B) {
			rig := newStreamRig(b, api)
			client, server := rig.open(1000)
			var delays []time.Duration
			for b.Loop() {
				began := time.Now()
				rig.relay(client, server, 1)
				delays = append(delays, time.Since(began))
			}
			slices.Sort(delays)
			b.ReportMetric(float64(delays[len(delays)*99/100].Microseconds()), "p99-µs")
		})
	}
}

// BenchmarkOpenStreams measures 2,000 streams after one event each, and after 200 more. Run it with -benchtime 1x.
func BenchmarkOpenStreams(b *testing.B) {
	for _, promptSize := range []int{1000, 30_000, 100_000} {
		b.Run(fmt.Sprint("prompt=", promptSize), func(b *testing.B) { benchmarkOpenStreams(b, promptSize) })
	}
}

func benchmarkOpenStreams(b *testing.B, promptSize int) {
	const streams = 2000
	inUse := func() float64 {
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapInuse+stats.StackInuse) / 1024
	}
	rig := newStreamRig(b, openAIAPI)
	before := inUse()
	var clients, servers [streams]net.Conn
	for i := range streams {
		clients[i], servers[i] = rig.open(promptSize)
	}
	for _, events := range []int{1, 200} {
		for i := range streams {
			rig.relay(clients[i], servers[i], events)
		}
		each := (inUse() - before) / streams
		b.ReportMetric(each, fmt.Sprintf("KiB/stream-after-%d", events))
		if each >= 64 {
			b.Errorf("a stream takes %.0f KiB", each)
		}
	}
}
