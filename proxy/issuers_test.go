package proxy

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// These tests use tokens and key sets in the shapes that real issuers give them.

func TestTheRecordSaysWhyATokenWasRejected(t *testing.T) {
	t.Parallel()
	good := newSigner(t, "k")
	forged := newSigner(t, "k")
	n := start(t, `user "bob" { tokens = ["b"] }`+
		jwtProvider("other", withSecret)+
		jwtProvider("a", newIssuer(t, good).at("jwks_url", "/keys"), `audience = ["api"]`, `issuer = "us"`, `match_claims = { plan = "gold" }`)+
		guarded("both", `methods = ["other", "a"]`))
	token := func(s signer, claims ...string) string {
		return s.bearer(append([]string{`"aud":"api","iss":"us","plan":"gold"`}, claims...)...)
	}
	for i, c := range []struct {
		header string
		want   traffic.AuthError
	}{
		{token(good), ""},
		{token(good, `"aud":"web"`), traffic.WrongAudience},
		{token(good, at("exp", -time.Minute)), traffic.TokenExpired},
		{token(forged, at("exp", -time.Minute)), traffic.BadSignature},
		{token(forged), traffic.BadSignature},
		{token(good, at("nbf", time.Minute)), traffic.TokenNotYetValid},
		{token(good, `"plan":"free"`), traffic.ClaimMismatch},
		{token(good, `"exp":null`), traffic.MissingClaim},
		{token(good, `"sub":""`), traffic.InvalidCaller},
		{bearer("a.b"), traffic.MalformedToken},
	} {
		for _, route := range []string{"a", "both"} {
			path := fmt.Sprintf("/%s/%d", route, i)
			if r := n.get(path, c.header); c.want != "" && strings.Contains(r.is(401).body, string(c.want)) {
				t.Errorf("the client was told the reason: %s", r.body)
			}
			testutil.Equal(t, "auth_error of "+path, n.recordOf(path).AuthError, c.want)
		}
	}
	for path, c := range map[string]struct {
		header string
		want   traffic.AuthError
	}{
		"/a/issuer":    {token(good, `"iss":"them"`), traffic.WrongIssuer},
		"/a/key":       {token(newSigner(t, "new")), traffic.UnknownKey},
		"/a/algorithm": {token(secretSigner(t)), traffic.WrongAlgorithm},
		"/no-route":    {bearer("guess"), traffic.InvalidCredential},
	} {
		n.get(path, c.header).is(401)
		testutil.Equal(t, "auth_error of "+path, n.recordOf(path).AuthError, c.want)
	}
}

func TestPaddedTokensAndKeys(t *testing.T) {
	t.Parallel()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	testutil.Must(t, err)
	keys := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `{"keys":[{"kty":"RSA","e":"AQAB","n":%q,"x5t":"not base64"}]}`, base64.StdEncoding.EncodeToString(key.N.Bytes()))
	})
	n := start(t, jwtProvider("a", `algorithms = ["RS256"]`, fmt.Sprintf("jwks_url = %q", keys.URL)))
	padded := base64.URLEncoding.EncodeToString
	signed := padded([]byte(`{"alg":"RS256" }`)) + "." + padded([]byte(`{"sub":"ann","exp":99999999999}`))
	sum := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, sum[:])
	testutil.Must(t, err)
	token := signed + "." + padded(signature)
	testutil.Equal(t, "the padding", strings.Count(token, "="), 6)

	n.get("/a", bearer(token)).from("a:ann//")
	n.get("/a", bearer(strings.ReplaceAll(token, "=", ""))).is(401)
	n.get("/a", bearer(token+"=")).is(401)
}

func TestRolesAsTheKeysOfAnObject(t *testing.T) {
	t.Parallel()
	const claim = "urn:zitadel:iam:org:project:roles"
	n := start(t, jwtProvider("a", withSecret, `roles_claim = "`+claim+`"`, `allowed_roles = ["gold", "staff", "off"]`))
	n.get("/a", secretSigner(t).bearer(`"`+claim+`":{"gold":{"1":"acme.test"},"root":{},"staff":true,"off":false}`)).from("a:ann//gold,staff")
}

func TestALargeToken(t *testing.T) {
	t.Parallel()
	n := start(t, jwtProvider("usual", withSecret)+jwtProvider("raised", withSecret, `max_token_size = "48KiB"`))
	ofSize := func(bytes int) string {
		return secretSigner(t).bearer(`"groups":"` + strings.Repeat("g", bytes*3/4) + `"`)
	}
	n.get("/usual", ofSize(25_000)).from("usual:ann//")
	n.get("/usual/large", ofSize(40_000)).is(401)
	testutil.Equal(t, "auth_error", n.recordOf("/usual/large").AuthError, traffic.TokenTooLarge)
	n.get("/raised", ofSize(40_000)).from("raised:ann//")
}

func TestAnIssuerWithATenantPlaceholder(t *testing.T) {
	t.Parallel()
	shared := newSigner(t, "shared")
	confined := newSigner(t, "confined")
	entra := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/keys" {
			_, _ = fmt.Fprintf(w, `{"issuer":"http://%s/{tenantid}/v2.0","jwks_uri":"http://%[1]s/keys"}`, r.Host)
			return
		}
		first, _ := shared.key.Public().MarshalJSON()
		second, _ := confined.key.Public().MarshalJSON()
		_, _ = fmt.Fprintf(w, `{"keys":[%s,{"issuer":"http://%s/t2/v2.0",%s]}`, first, r.Host, second[1:])
	})
	discovery := fmt.Sprintf("algorithms = [\"EdDSA\"]\noidc_discovery_url = %q", entra.URL+"/common/v2.0")
	n := start(t, jwtProvider("any", discovery)+jwtProvider("one", discovery, fmt.Sprintf("issuer = %q", entra.URL+"/t1/v2.0"))+
		jwtProvider("stated", discovery, fmt.Sprintf("issuer = %q", entra.URL+"/{tenantid}/v2.0")))
	token := func(s signer, inIssuer, tid string) string {
		return s.bearer(fmt.Sprintf(`"iss":"%s/%s/v2.0","tid":%q`, entra.URL, inIssuer, tid))
	}
	for _, route := range []string{"/any", "/one", "/stated"} {
		n.get(route, token(shared, "t1", "t1")).is(200)
		n.get(route, token(shared, "t1", "t2")).is(401)
		n.get(route, token(shared, "{tenantid}", "{tenantid}")).is(401)
		n.get(route, token(confined, "t1", "t1")).is(401)
	}
	n.get("/any", token(confined, "t2", "t2")).is(200)
	n.get("/one", token(shared, "t2", "t2")).is(401)
}

func TestANewKeyIDWhileTheKeySetIsDownIs502(t *testing.T) {
	t.Parallel()
	old := newSigner(t, "old")
	issuer := newIssuer(t, old)
	n := start(t, jwtProvider("a", issuer.at("jwks_url", "/keys")))
	n.get("/a", old.bearer()).is(200)
	issuer.keys.Store(nil)
	// The second request comes while fetches are paused.
	n.expect("/a", newSigner(t, "new").bearer(), 502, 502)
	n.get("/a", old.bearer(`"jti":"another"`)).is(200)
	n.get("/a", newSigner(t, "old").bearer()).is(401)
}

func TestOAuthTakesOnlyAccessTokensOfTheirHolder(t *testing.T) {
	t.Parallel()
	s := newSigner(t, "k")
	ca := testcert.NewAuthority(t, "ca")
	n := start(t, listener(tlsBlock(keyPair(ca.Issue("gateway", "a.test").File()), fmt.Sprintf("client_ca_file = %q\nclient_auth = \"optional\"", ca.File())))+
		oauthProvider(newBackend(t, introspect).URL, `cache_ttl = "1h"`)+
		fmt.Sprintf("auth \"oauth\" \"signed\" {\n%s\n}", newIssuer(t, s).at("jwks_url", "/keys"))+guarded("signed", `methods = ["signed"]`))
	holder := ca.Issue("holder")
	sum := sha256.Sum256(holder.Leaf.Raw)
	thumbprint := `"x5t#S256":"` + base64.RawURLEncoding.EncodeToString(sum[:]) + `"`
	for _, c := range []struct {
		claims string
		shown  *testcert.Cert
		want   int
	}{
		{`"typ":"Bearer","token_use":"access"`, nil, 200},
		{`"typ":"ID"`, nil, 401},
		{`"typ":"Refresh"`, nil, 401},
		{`"typ":"Offline"`, nil, 401},
		{`"token_use":"id"`, nil, 401},
		{`"token_type":"urn:ietf:params:oauth:token-type:id_token"`, nil, 401},
		{`"token_type":"DPoP"`, nil, 401},
		{`"typ":"dpop"`, holder, 401},
		{`"cnf":{` + thumbprint + `}`, holder, 200},
		{`"cnf":{` + thumbprint + `}`, nil, 401},
		{`"cnf":{` + thumbprint + `}`, ca.Issue("thief"), 401},
		{`"cnf":{"jkt":"a DPoP key"}`, holder, 401},
		{`"cnf":{"jkt":"a DPoP key",` + thumbprint + `}`, holder, 401},
	} {
		config := &tls.Config{RootCAs: ca.Pool(), ServerName: "a.test"}
		if c.shown != nil {
			config.Certificates = []tls.Certificate{c.shown.Certificate}
		}
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}, Timeout: testutil.Timeout}
		for path, header := range map[string]string{"/o": active(c.claims), "/signed": s.bearer(c.claims)} {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+n.address+path, nil)
			testutil.Must(t, err)
			request.Header.Set("Authorization", strings.TrimPrefix(header, "Authorization: "))
			response, err := client.Do(request)
			testutil.Must(t, err)
			testutil.Equal(t, path+" with "+c.claims, readReply(t, response).StatusCode, c.want)
		}
	}
}

// The issuer's name has no address, so only the proxy can reach it.
func TestAKeySetBehindAForwardProxy(t *testing.T) {
	s := newSigner(t, "k")
	ca := testcert.NewAuthority(t, "ca")
	plain := newIssuer(t, s)
	secure := httptest.NewUnstartedServer(plain.Config.Handler)
	secure.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Issue("issuer", "id.invalid").Certificate}}
	secure.StartTLS()
	t.Cleanup(secure.Close)
	var asked atomic.Pointer[string]
	forward := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		asked.Store(new(r.Method + " " + r.RequestURI + " " + r.Header.Get("Proxy-Authorization")))
		if r.Method != http.MethodConnect {
			plain.Config.Handler.ServeHTTP(w, r)
			return
		}
		server, dialErr := net.Dial("tcp", secure.Listener.Addr().String())
		client, _, hijackErr := http.NewResponseController(w).Hijack()
		if dialErr != nil || hijackErr != nil {
			t.Error(dialErr, hijackErr)
			return
		}
		t.Cleanup(func() { _, _ = client.Close(), server.Close() })
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(server, client) }()
		go func() { _, _ = io.Copy(client, server) }()
	})
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"} {
		t.Setenv(name, strings.Replace(forward.URL, "//", "//u:p@", 1))
	}
	const through = "algorithms = [\"EdDSA\"]\nuse_proxy = true"
	n := start(t, jwtProvider("https", through, `jwks_url = "https://id.invalid/keys"`, fmt.Sprintf("tls { ca_file = %q }", ca.File()))+
		jwtProvider("untrusted", through, `jwks_url = "https://id.invalid/keys"`)+
		jwtProvider("http", through, `jwks_url = "http://id.invalid/keys"`))

	n.get("/https", s.bearer()).from("https:ann//")
	testutil.Equal(t, "what the proxy was asked", *asked.Load(), "CONNECT id.invalid:443 Basic dTpw")
	n.get("/untrusted", s.bearer()).is(502)
	n.get("/http", s.bearer()).from("http:ann//")
	testutil.Equal(t, "what the proxy was asked", *asked.Load(), "GET http://id.invalid/keys Basic dTpw")
}
