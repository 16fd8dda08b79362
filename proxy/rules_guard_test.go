package proxy

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

func TestRulesSeeTLSAndTheCertificate(t *testing.T) {
	t.Parallel()
	ca := testcert.NewAuthority(t, "ca")
	n := start(t, listener(tlsBlock(keyPair(ca.Issue("a", "a.test").File()), `client_auth = "optional"`, fmt.Sprintf("client_ca_file = %q", ca.File())))+
		ruleBlock("1", "tls.version != '1.3' && tls.cipher startsWith 'TLS_ECDHE'", "respond", "status = 201")+
		ruleBlock("2", "cert.common_name == 'ann' && cert.issuer == 'CN=ca' && 'ann.test' in cert.dns_names && len(cert.fingerprint) == 64", "respond", "status = 202")+
		ruleBlock("3", "scheme == 'https' && tls.server_name == 'a.test' && !cert.verified", "respond", "status = 203"))
	status := func(version uint16, certificates ...tls.Certificate) int {
		return n.dial().secure(&tls.Config{ServerName: "a.test", RootCAs: ca.Pool(), MaxVersion: version, Certificates: certificates}).status()
	}
	testutil.Equal(t, "the status on TLS 1.2", status(tls.VersionTLS12), 201)
	testutil.Equal(t, "ann's status", status(0, ca.Issue("ann", "ann.test").Certificate), 202)
	testutil.Equal(t, "the status with no certificate", status(0), 203)
	testutil.Equal(t, "bob's status", status(0, ca.Issue("bob").Certificate), 404)
}

// issuerBlock returns a JWT provider, and a header with its token for a caller on a plan.
func issuerBlock(t *testing.T, name string) (string, func(plan string) string) {
	secret := strings.Repeat(name, 32)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(secret)}, nil)
	testutil.Must(t, err)
	return fmt.Sprintf("auth \"jwt\" %q {\nalgorithms = [\"HS256\"]\nsecret = %q\n}\n", name, secret), func(plan string) string {
		claims := jwt.Claims{Subject: "ann", Expiry: jwt.NewNumericDate(time.Now().Add(time.Hour))}
		token, err := jwt.Signed(signer).Claims(claims).Claims(struct {
			Plan string `json:"plan"`
		}{plan}).Serialize()
		testutil.Must(t, err)
		return bearer(token)
	}
}

func TestRulesAndQuotasSeeClaims(t *testing.T) {
	t.Parallel()
	corp, token := issuerBlock(t, "corp")
	n := start(t, corp+ruleBlock("lapsed", "claims.plan == 'lapsed'", "deny", "status = 402")+
		hourly("free", 1, `when = "provider == 'corp' && claims.plan == 'free'"`)+`
		route "r" {
		  url = "ECHO"
		  auth { methods = ["corp"] }
		}`)
	n.expect("/", token("lapsed"), 402)
	n.expect("/", token("paid"), 200, 200)
	n.expect("/", token("free"), 200, 429)
}

func TestARewriteCarriesNoTrustToAnotherRoute(t *testing.T) {
	t.Parallel()
	guests, guest := issuerBlock(t, "guests")
	staff, member := issuerBlock(t, "staff")
	service := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Pass") == "" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	n := start(t, guests+staff+hourly("guesses", 1, `count = "auth_failures"`, `when = "path == '/public/x'"`)+`
		auth "external" "sso" { url = "`+service.URL+`" }
		route "public" {
		  url = "ECHO"
		  auth { methods = ["guests", "staff"] }
		  `+ruleBlock("strip", "", "rewrite", `pattern = "^/public/(.*)"`, `path = "/$1"`)+`
		}
		route "admin" {
		  match { path_prefix = "/admin/" }
		  url             = "ECHO"
		  request_headers = { X-Admin = "{{user}}" }
		  auth { methods = ["staff"] }
		}
		route "asked" {
		  match { path_prefix = "/asked/" }
		  url = "ECHO"
		  auth {
		    methods  = ["guests"]
		    external = "sso"
		  }
		}`)
	n.expect("/public/x", guest(""), 200, 200, 200)
	n.expect("/public/admin/x", guest(""), 401)
	n.expect("/public/asked/x", guest(""), 403)
	n.get("/public/asked/x", guest(""), "X-Pass: 1").is(200)
	seen := n.get("/public/admin/x", member(""), "X-Admin: root", "X_Admin: root").seen()
	hasHeader(t, seen.Header, "X-Admin", "staff:ann")
	hasHeader(t, seen.Header, "X_admin", "")
}
