package proxy

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

// discardWriter is a front.Writer that costs nothing itself.
type discardWriter struct {
	header http.Header
	status int
}

func (d *discardWriter) Header() http.Header         { return d.header }
func (d *discardWriter) Write(p []byte) (int, error) { return len(p), nil }
func (d *discardWriter) WriteHeader(status int)      { d.status = status }

func (d *discardWriter) FlushError() error                { return nil }
func (d *discardWriter) SetReadDeadline(time.Time) error  { return nil }
func (d *discardWriter) SetWriteDeadline(time.Time) error { return nil }
func (d *discardWriter) EnableFullDuplex() error          { return nil }

func manyUsersAndRoutes(count int, url string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, "user \"u%d\" { tokens = [\"t%[1]d\"] }\nroute \"r%[1]d\" {\nurl = %q\nmatch { path_prefix = \"/r%[1]d\" }\n}\n", i, url)
	}
	return text.String()
}

// cannedBackend answers each read with a fixed response, and allocates nothing.
func cannedBackend(b *testing.B) string {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(b, err)
	b.Cleanup(func() { _ = socket.Close() })
	answer := []byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
	go func() {
		for conn, err := socket.Accept(); err == nil; conn, err = socket.Accept() {
			go func() {
				defer func() { _ = conn.Close() }()
				for request := make([]byte, 4096); ; _, _ = conn.Write(answer) {
					if _, err := conn.Read(request); err != nil {
						return
					}
				}
			}()
		}
	}()
	return "http://" + socket.Addr().String()
}

// BenchmarkPipeline leaves out the listener, so that the allocations are the pipeline's and the backend transport's.
func BenchmarkPipeline(b *testing.B) {
	for _, c := range []struct{ routes, rate, status int }{{10, 1e12, 200}, {10_000, 1e12, 200}, {10, 1, 429}} {
		b.Run(fmt.Sprintf("routes=%d/status=%d", c.routes, c.status), func(b *testing.B) {
			n := start(b, manyUsersAndRoutes(c.routes, cannedBackend(b))+slowQuota("q", c.rate), func(c *Config) { c.Observers = nil })
			r := httptest.NewRequest(http.MethodGet, "/r7/items", nil)
			r.Header.Set("Authorization", "Bearer t7")
			w := &discardWriter{header: http.Header{}}
			listener := &settings.Listener{}
			n.proxy.serve(w, r, listener)
			b.ReportAllocs()
			for b.Loop() {
				clear(w.header)
				n.proxy.serve(w, r, listener)
			}
			testutil.Equal(b, "the status", w.status, c.status)
		})
	}
}
