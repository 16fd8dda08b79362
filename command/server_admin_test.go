package command

import (
	"crypto/tls"
	"net"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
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
