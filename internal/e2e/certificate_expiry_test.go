package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// writeCertificate writes a self-signed certificate and its private key to one file, and returns the fields of a tls block for it.
func (n *node) writeCertificate(subject string, expires int64) string {
	public, private, err := ed25519.GenerateKey(nil)
	testutil.Must(n.t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: subject}, NotBefore: time.Unix(1000, 0), NotAfter: time.Unix(expires, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testutil.Must(n.t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	testutil.Must(n.t, err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	path := filepath.Join(n.dir, subject+".pem")
	testutil.Must(n.t, os.WriteFile(path, text, 0o600))
	return fmt.Sprintf("cert_file = %[1]q\nkey_file = %[1]q\n", path)
}

// awaitSample waits until scrape has a series with this value.
func awaitSample(t testing.TB, scrape func() string, series string, want float64) {
	t.Helper()
	line := fmt.Sprintf("\n%s %s\n", series, strconv.FormatFloat(want, 'g', -1, 64))
	testutil.Eventually(t, "the metrics hold"+line, func() bool { return strings.Contains(scrape(), line) })
}

func (n *node) scrape() string { return n.api(http.MethodGet, "sys/metrics", "").body }

func expirySeries(use, name, subject string) string {
	return fmt.Sprintf("authd_certificate_expiry_timestamp_seconds{name=%q,subject=%q,use=%q}", name, subject, use)
}

func TestEveryCertificateHasAnExpiryMetric(t *testing.T) {
	t.Parallel()
	const future, past = 4_000_000_000, 2000
	n := newNode(t, "solo")
	// Nothing listens at this address, so no certificate is ever presented.
	closed := freeAddress(t)
	n.writeConfig("tls.hcl", strings.NewReplacer("CLOSED", closed, "ADDRESS", freeAddress(t)).Replace(`
listener "secure" {
  address = "ADDRESS"
  tls {
    `+n.writeCertificate("front", future+1)+`
    acme {
      hosts         = ["a.example.test"]
      directory_url = "https://CLOSED/directory"
    }
  }
}
backend "api" {
  urls = ["https://CLOSED"]
  tls {
    `+n.writeCertificate("to-api", future+2)+`
  }
}
auth "external" "sso" {
  url = "https://CLOSED"
  tls {
    `+n.writeCertificate("to-sso", future+3)+`
  }
}
audit "http" "siem" {
  url = "https://CLOSED"
  tls {
    `+n.writeCertificate("to-siem", past)+`
  }
}
access_log {
  syslog {
    network = "tls"
    address = "CLOSED"
    tls {
      `+n.writeCertificate("to-syslog", future+4)+`
    }
  }
}`))
	n.start()
	n.awaitReady()
	for series, want := range map[string]float64{
		expirySeries("listener", "secure", "front"):               future + 1,
		expirySeries("backend", "api", "to-api"):                  future + 2,
		expirySeries("auth", "sso", "to-sso"):                     future + 3,
		expirySeries("access_log", "", "to-syslog"):               future + 4,
		expirySeries("audit", "siem", "to-siem"):                  past,
		"authd_acme_missing_certificates":                         1,
		`authd_health_check_failing{check="certificate_expired"}`: 1,
	} {
		awaitSample(t, n.scrape, series, want)
	}

	n.writeCertificate("to-siem", future+5)
	n.writeCertificate("front", future+6)
	n.writeCertificate("to-api", future+7)
	awaitSample(t, n.scrape, expirySeries("listener", "secure", "front"), future+6)
	awaitSample(t, n.scrape, expirySeries("backend", "api", "to-api"), future+7)
	// The device presents the old certificate until a reload.
	awaitSample(t, n.scrape, expirySeries("audit", "siem", "to-siem"), past)
	n.cli("reload")
	awaitSample(t, n.scrape, expirySeries("audit", "siem", "to-siem"), future+5)
	awaitSample(t, n.scrape, `authd_health_check_failing{check="certificate_expired"}`, 0)
}

func TestTheAdminPortsCertificateHasAnExpiryMetric(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.replaceInConfig("node.hcl", "admin {", "admin {\nunauthenticated_metrics_access = true\ntls {\n"+n.writeCertificate("admin", 4e9)+"}")
	n.start()
	client := &http.Client{Timeout: testutil.Timeout, Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}}
	awaitSample(t, func() string {
		response, err := client.Get("https://" + n.adminAddress + "/metrics")
		if err != nil {
			return ""
		}
		defer func() { _ = response.Body.Close() }()
		body, _ := io.ReadAll(response.Body) // the next scrape makes up for a short one
		return string(body)
	}, expirySeries("admin", "", "admin"), 4e9)
}
