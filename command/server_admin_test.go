package command

import (
	"crypto/tls"
	"net"
	"net/http"
	"strings"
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
