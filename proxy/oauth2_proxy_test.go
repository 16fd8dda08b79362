//go:build external

package proxy

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/authd-proxy/authd/internal/testutil"
)

// rotatingIssuer is an OpenID provider that signs everyone in as ann, and takes each refresh token once.
type rotatingIssuer struct {
	*backend
	signer signer

	mu                         sync.Mutex // guards the fields below
	current                    string
	signIns, refreshes, reuses int
}

func newRotatingIssuer(t *testing.T) *rotatingIssuer {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	testutil.Must(t, err)
	i := &rotatingIssuer{signer: signer{t, jose.RS256, jose.JSONWebKey{Key: key, KeyID: "k"}}}
	i.backend = newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch self := "http://" + r.Host; r.URL.Path {
		case "/authorize":
			http.Redirect(w, r, r.FormValue("redirect_uri")+"?code=c&state="+url.QueryEscape(r.FormValue("state")), http.StatusFound)
		case "/token":
			i.issue(w, self, r.FormValue("refresh_token"))
		case "/keys":
			_ = json.NewEncoder(w).Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{i.signer.key.Public()}})
		default:
			_, _ = fmt.Fprintf(w, `{"issuer":"%s","authorization_endpoint":"%[1]s/authorize","token_endpoint":"%[1]s/token","jwks_uri":"%[1]s/keys"}`, self)
		}
	})
	return i
}

func (i *rotatingIssuer) issue(w http.ResponseWriter, self, refreshToken string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	switch refreshToken {
	case "":
		i.signIns++
	case i.current:
		i.refreshes++
	default:
		i.reuses++
		http.Error(w, `{"error":"invalid_grant"}`, http.StatusBadRequest)
		return
	}
	i.current = rand.Text()
	id := i.signer.sign(fmt.Sprintf(`{"iss":%q,"aud":"wiki","sub":"ann","email":"ann@a.test","exp":%d}`, self, time.Now().Add(time.Hour).Unix()))
	_, _ = fmt.Fprintf(w, `{"access_token":"a","token_type":"Bearer","expires_in":3600,"refresh_token":%q,"id_token":%q}`, i.current, id)
}

func startOAuth2Proxy(t *testing.T, issuer string) (address string) {
	port, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	address = port.Addr().String()
	testutil.Must(t, port.Close())
	var log bytes.Buffer
	process := exec.CommandContext(t.Context(), "oauth2-proxy", "--http-address="+address, "--reverse-proxy", "--set-xauthrequest", "--upstream=static://202",
		"--provider=oidc", "--oidc-issuer-url="+issuer, "--client-id=wiki", "--client-secret=s", "--email-domain=*",
		"--cookie-secret=0123456789abcdef0123456789abcde!", "--cookie-secure=false", "--cookie-refresh=1s")
	process.Stdout = &log
	process.Stderr = &log
	testutil.Must(t, process.Start())
	t.Cleanup(func() {
		_ = process.Wait() // the test's context has killed it
		if t.Failed() {
			t.Log(&log)
		}
	})
	testutil.Eventually(t, "oauth2-proxy listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address
}

// This is the manual's example.
func TestRealOAuth2ProxySignsABrowserInAndKeepsItSo(t *testing.T) {
	issuer := newRotatingIssuer(t)
	n := start(t, fmt.Sprintf(`
auth "external" "sso" {
  url               = "http://%s/oauth2/auth"
  method            = "GET"
  headers_to_send   = ["Authorization", "Cookie"]
  headers_to_inject = ["X-Auth-Request-User", "X-Auth-Request-Email"]
  headers_to_client = ["Set-Cookie"]
  name_header       = "X-Auth-Request-User"
  sign_in_url       = "/oauth2/start"
}
route "sign-in" {
  match { path_prefix = "/oauth2" }
  url = "http://%[1]s"
  auth { required = false }
}
route "wiki" {
  url = "ECHO"
  auth { external = "sso" }
}`, startOAuth2Proxy(t, issuer.URL)))
	cookies, err := cookiejar.New(nil)
	testutil.Must(t, err)
	browser := &http.Client{Jar: cookies, Timeout: testutil.Timeout}
	testutil.Eventually(t, "the session has been refreshed twice", func() bool {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+n.address+"/page?a=1", nil)
		testutil.Must(t, err)
		request.Header.Set("Accept", "text/html")
		response, err := browser.Do(request)
		testutil.Must(t, err)
		seen := readReply(t, response).seen()
		testutil.Equal(t, "the page", seen.Target, "/page?a=1")
		hasHeader(t, seen.Header, "X-Auth-Request-Email", "ann@a.test")
		issuer.mu.Lock()
		defer issuer.mu.Unlock()
		if issuer.signIns != 1 || issuer.reuses != 0 {
			t.Fatalf("%d sign-ins, and %d refresh tokens used twice", issuer.signIns, issuer.reuses)
		}
		return issuer.refreshes >= 2
	})
	n.get("/page").is(401)
}
