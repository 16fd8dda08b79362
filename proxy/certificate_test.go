package proxy

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509/pkix"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func TestUsersByCertificate(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	issue := func(name, organization string, units ...string) *testcert.Cert {
		return ca.IssueTo(pkix.Name{CommonName: name, Organization: []string{organization}, OrganizationalUnit: units}, "a.test", "b.test")
	}
	revoked := issue("web", "acme")
	list := filepath.Join(t.TempDir(), "crl")
	testutil.Must(t, os.WriteFile(list, ca.Revoke(revoked), 0o600))
	n := start(t, listener(tlsBlock(keyPair(ca.Issue("gateway", "a.test").File()),
		fmt.Sprintf("client_ca_file = %q\nclient_crl_file = %q\nclient_auth = \"optional\"", ca.File(), list)))+guarded("a")+guarded("basic", `methods = ["basic"]`)+`
user "ann" { tokens = ["a"] }
user "acme" {
  mtls { organization = "acme" }
}
user "finance" {
  mtls { organizational_unit = "finance" }
}
user "ops" {
  mtls { organizational_unit = "ops" }
}
user "web" {
  mtls {
    common_name  = "web"
    organization = "acme"
  }
}
route "fields" {
  url = "ECHO"
  auth { required = false }
  request_headers = {
    "X-Caller" = "{{client_cert_subject}}|{{client_cert_issuer}}|{{client_cert_serial}}|{{client_cert_fingerprint}}|{{client_cert_dns_names}}"
  }
}`)
	// get gives status 0 if the listener refuses the certificate.
	get := func(target string, shown *testcert.Cert, header http.Header) reply {
		config := &tls.Config{RootCAs: ca.Pool(), ServerName: "a.test"}
		if shown != nil {
			config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &shown.Certificate, nil }
		}
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+n.address+target, nil)
		testutil.Must(t, err)
		request.Header = header
		response, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}, Timeout: testutil.Timeout}).Do(request)
		if err != nil {
			return reply{Response: &http.Response{}, t: t}
		}
		return readReply(t, response)
	}
	web := issue("web", "acme", "finance")
	get("/a", web, nil).from("web//")
	get("/a", issue("web", "other", "sales", "finance"), nil).from("finance//")
	get("/a", issue("db", "acme", "ops"), nil).from("ops//")
	get("/a", issue("db", "acme"), nil).from("acme//")
	get("/a", web, http.Header{"Authorization": {"Bearer a"}}).from("ann//")

	get("/a", nil, nil).is(401)
	get("/a", issue("ann", "ACME"), nil).is(401)
	get("/a", issue("db", "acme", "ops", "finance"), nil).is(401)
	get("/basic", web, nil).is(401)
	get("/a", revoked, nil).is(0)
	get("/a", testcert.NewAuthority(t, "ca").IssueTo(web.Leaf.Subject), nil).is(0)

	get("/", web, nil).from(fmt.Sprintf("CN=web,OU=finance,O=acme|CN=ca|%x|%x|a.test,b.test", web.Leaf.SerialNumber, sha256.Sum256(web.Leaf.Raw)))
	get("/", nil, http.Header{"X-Caller": {"forged"}}).from("||||")

	// The certificate of a disabled user does not fall to a user with a broader subject.
	n.write("user \"web\" {\ndisabled = true\nmtls {\ncommon_name = \"web\"\norganization = \"acme\"\n}\n}")
	get("/a", web, nil).is(401)
}
