package command

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAPublicAdminPortWithoutTLSIsWarnedOf(t *testing.T) {
	t.Parallel()
	for ip, public := range map[string]bool{"127.0.0.1": false, "::1": false, "0.0.0.0": true, "::": true, "192.0.2.1": true} {
		for _, certificate := range []*tls.Certificate{nil, {}} {
			var log strings.Builder
			port := adminPort{logger: hclog.New(&hclog.LoggerOptions{Output: &log})}
			port.certificate.Store(certificate)
			port.warnIfExposed(&net.TCPAddr{IP: net.ParseIP(ip), Port: 8200})
			if warned := strings.Contains(log.String(), "no TLS"); warned != (public && certificate == nil) {
				t.Errorf("%s with TLS = %v logs %q", ip, certificate != nil, log.String())
			}
		}
	}
}

func TestTheAdminPortClosesConnectionsPastItsCap(t *testing.T) {
	t.Parallel()
	var port adminPort
	port.open.Store(maxAdminConnections - 1)
	for _, wantOpen := range []bool{true, false} {
		conn, _ := net.Pipe()
		port.countConnections(conn, http.StateNew)
		testutil.Equal(t, "whether the connection is open", conn.SetDeadline(time.Time{}) == nil, wantOpen)
	}
}

func TestAnIdleAdminConnectionMayMakeOneMoreCallDuringAnUpgrade(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	port := adminPort{listener: listener, server: &http.Server{}, logger: hclog.NewNullLogger()}
	released := make(chan struct{})
	close(released)
	port.serve(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), released)

	conn, err := net.Dial("tcp", listener.Addr().String())
	testutil.Must(t, err)
	defer func() { _ = conn.Close() }()
	reader := bufio.NewReader(conn)
	write := func() (wasLast bool) {
		_, err := io.WriteString(conn, "PUT /v1/sys/users/ann HTTP/1.1\r\nHost: admin\r\nContent-Length: 0\r\n\r\n")
		testutil.Must(t, err)
		response, err := http.ReadResponse(reader, nil)
		testutil.Must(t, err)
		return response.Close
	}
	testutil.Equal(t, "whether a call before the upgrade ends its connection", write(), false)

	var finishing sync.WaitGroup
	finishing.Go(func() { port.finishCalls(t.Context(), time.Hour) })
	testutil.Eventually(t, "the port stops accepting", func() bool { return port.open.Load() <= 1 })
	testutil.Equal(t, "whether a call during the upgrade ends its connection", write(), true)
	finishing.Wait()
}
