//go:build external

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestOperationsSlowReadersOfAnHTTP2BackendTakeLittleMemory(t *testing.T) {
	const readers, maxKiB = 60, 100_000
	var started, lastWrite atomic.Int64
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		started.Add(1)
		part := make([]byte, 32<<10)
		for _, err := w.Write(part); err == nil; _, err = w.Write(part) {
			lastWrite.Store(time.Now().UnixNano())
		}
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	n := startNode(t, fmt.Sprintf("route \"all\" {\nurl = \"h2c://%s\"\nauth { required = false }\n}", server.Listener.Addr()))
	for range readers {
		conn, err := net.Dial("tcp", n.proxyAddress)
		testutil.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
		testutil.Must(t, err)
	}
	testutil.Eventually(t, "every buffer is full", func() bool {
		return started.Load() == readers && time.Since(time.Unix(0, lastWrite.Load())) > 2*time.Second
	})

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.process.Process.Pid))
	testutil.Must(t, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int
	_, err = fmt.Sscan(peak, &kib)
	testutil.Must(t, err)
	t.Logf("the node's resident memory peaked at %d KiB", kib)
	if kib > maxKiB {
		t.Errorf("that is more than %d KiB", maxKiB)
	}
}
