package proxy

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/authd-proxy/authd/internal/testutil"
)

const hmacSecret = "a secret of sixty-four bytes, which is long enough even for HS512"

// signer makes tokens with one key.
type signer struct {
	t         *testing.T
	algorithm jose.SignatureAlgorithm
	key       jose.JSONWebKey
}

func newSigner(t *testing.T, id string) signer {
	_, key, err := ed25519.GenerateKey(nil)
	testutil.Must(t, err)
	return signer{t, jose.EdDSA, jose.JSONWebKey{Key: key, KeyID: id}}
}

func secretSigner(t *testing.T) signer {
	return signer{t, jose.HS256, jose.JSONWebKey{Key: []byte(hmacSecret)}}
}

// sign returns a token of exactly these claims.
func (s signer) sign(claims string) string {
	resolved, err := jose.NewSigner(jose.SigningKey{Algorithm: s.algorithm, Key: s.key}, nil)
	testutil.Must(s.t, err)
	signed, err := resolved.Sign([]byte(claims))
	testutil.Must(s.t, err)
	token, err := signed.CompactSerialize()
	testutil.Must(s.t, err)
	return token
}

// bearer returns a header with a good token of ann's. Each claim that is given replaces the usual one.
func (s signer) bearer(claims ...string) string {
	return bearer(s.sign("{" + strings.Join(append([]string{`"sub":"ann"`, at("exp", time.Hour)}, claims...), ",") + "}"))
}

func at(claim string, fromNow time.Duration) string {
	return fmt.Sprintf(`%q:%.3f`, claim, float64(time.Now().Add(fromNow).UnixMilli())/1000)
}

func publicPEM(t *testing.T, key crypto.Signer) string {
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	testutil.Must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func jwtProvider(name string, lines ...string) string {
	return fmt.Sprintf("\nauth \"jwt\" %q {\n%s\n}\n", name, strings.Join(lines, "\n")) + guarded(name, fmt.Sprintf("methods = [%q]", name))
}

const withSecret = `algorithms = ["HS256"]` + "\n" + `secret = "` + hmacSecret + `"`

func TestJWTAlgorithms(t *testing.T) {
	t.Parallel()
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	testutil.Must(t, err)
	signers := []signer{newSigner(t, "any")}
	for algorithm, curve := range map[jose.SignatureAlgorithm]elliptic.Curve{jose.ES256: elliptic.P256(), jose.ES384: elliptic.P384(), jose.ES512: elliptic.P521()} {
		key, err := ecdsa.GenerateKey(curve, rand.Reader)
		testutil.Must(t, err)
		signers = append(signers, signer{t, algorithm, jose.JSONWebKey{Key: key}})
	}
	keys := publicPEM(t, rsaKey)
	for _, s := range signers {
		keys += publicPEM(t, s.key.Key.(crypto.Signer))
	}
	for _, bits := range []string{"256", "384", "512"} {
		for family, key := range map[string]jose.JSONWebKey{"RS": {Key: rsaKey}, "PS": {Key: rsaKey}, "HS": {Key: []byte(hmacSecret)}} {
			signers = append(signers, signer{t, jose.SignatureAlgorithm(family + bits), key})
		}
	}
	var all []string
	for _, s := range signers {
		all = append(all, strconv.Quote(string(s.algorithm)))
	}
	n := start(t, jwtProvider("all", "algorithms = ["+strings.Join(all, ",")+"]", fmt.Sprintf("public_key = %q\nsecret = %q", keys, hmacSecret))+
		jwtProvider("rs", `algorithms = ["RS256"]`, fmt.Sprintf("public_key = %q", publicPEM(t, rsaKey)))+
		jwtProvider("short", `algorithms = ["HS256"]`, `secret = "short"`))
	for _, s := range signers {
		hasHeader(t, n.get("/all", s.bearer()).from("all:ann//").Header, "Authorization", "")
		if s.algorithm != jose.RS256 {
			n.get("/rs", s.bearer()).is(401)
		}
	}
	// The public key is no secret, whatever the token says.
	confused := signer{t, jose.HS256, jose.JSONWebKey{Key: []byte(publicPEM(t, rsaKey))}}
	n.get("/rs", confused.bearer()).is(401)
	n.get("/all", confused.bearer()).is(401)

	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(`{"sub":"ann",`+at("exp", time.Hour)+"}"))
	mac := hmac.New(sha256.New, []byte("short"))
	mac.Write([]byte(signed))
	n.get("/short", bearer(signed+"."+encode(mac.Sum(nil)))).from("short:ann//")
}

func TestJWTRefusals(t *testing.T) {
	t.Parallel()
	n := start(t, jwtProvider("a", withSecret, `issuer = "me"`, `audience = ["api", "web"]`, `leeway = "5m"`,
		`required_claims = ["org"]`, `match_claims = { "org.plan" = "gold|silver" }`))
	s := secretSigner(t)
	with := func(claim string) string {
		return s.bearer(`"iss":"me"`, `"aud":["x","api"]`, `"org":{"plan":["old","gold"]}`, claim)
	}
	for _, claim := range []string{`"aud":"web"`, at("exp", -time.Minute), at("nbf", time.Minute)} {
		n.get("/a", with(claim)).from("a:ann//")
	}
	good := strings.Split(with(`"n":1`), ".")
	encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	refused := []string{
		bearer("no.such.token"),
		bearer(encode(`{"alg":"none"}`) + "." + good[1] + "."),
		good[0] + "." + good[1] + ".",
		good[0] + "." + strings.Split(with(`"sub":"root"`), ".")[1] + "." + good[2],
		bearer(s.sign(`["a list"]`)),
	}
	for _, claim := range []string{
		at("exp", -10*time.Minute), at("nbf", 10*time.Minute), `"exp":null`, `"exp":0`, `"exp":"99999999999"`, `"nbf":"soon"`,
		`"iss":"ME"`, `"iss":null`, `"iss":["me","you"]`, `"aud":"apis"`, `"aud":null`, `"org":null`, `"org":{"plan":"golden"}`,
		`"sub":null`, `"sub":""`, `"sub":"ann\r\nX: y"`, `"sub":"ann "`, `"sub":["ann","bob"]`, `"pad":"` + strings.Repeat("x", 26_000) + `"`,
	} {
		refused = append(refused, with(claim))
	}
	for _, header := range refused {
		n.get("/a", header).is(401).has("WWW-Authenticate", `Bearer realm="Restricted", error="invalid_token"`)
	}
	n.get("/a", with(`"n":1`), bearer("other")).is(401)
	n.get("/a").is(401).has("WWW-Authenticate", `Bearer realm="Restricted"`)
}

func TestJWTGrantsOnlyWhatItMay(t *testing.T) {
	t.Parallel()
	n := start(t, `
namespace "acme" {}
namespace "acme/eng" {}
namespace "acme2" {}
route "claims" {
  url             = "ECHO"
  request_headers = { "X-Caller" = "{{claim:realm.roles}} {{claim:https://x.test/id}}" }
  auth { methods = ["a"] }
}`+jwtProvider("a", withSecret, `namespace = "acme"`, `namespace_claim = "ns"`, `name_claim = "email"`, `default_name = "someone"`,
		`roles = ["base"]`, `roles_claim = "realm.roles"`, `allowed_roles = ["gold"]`, `sources = ["header:Authorization", "cookie:jwt"]`)+
		jwtProvider("none", withSecret, "allow_missing_exp = true")+jwtProvider("any", withSecret, `allowed_roles = ["*"]`))
	s := secretSigner(t)
	n.get("/a", s.bearer(`"email":"a@x"`, `"ns":"acme/eng"`, `"realm":{"roles":["admin","gold"]}`)).from("a:a@x/acme/eng/base,gold")
	seen := n.get("/a", "Cookie: jwt="+s.sign("{"+at("exp", time.Hour)+"}")).from("a:someone/acme/base")
	hasHeader(t, seen.Header, "Cookie", "")
	for _, namespace := range []string{`"acme2"`, `"/"`, `"acme/gone"`, `"acme/../acme2"`, `["acme","acme2"]`} {
		n.get("/a", s.bearer(`"ns":`+namespace)).is(401)
	}
	n.get("/none", s.bearer(`"roles":["admin"]`, `"exp":null`, `"ns":"acme"`)).from("none:ann//")
	n.get("/any", s.bearer(`"roles":["x","y,admin"]`)).from("any:ann//x")
	n.get("/claims", s.bearer(`"realm":{"roles":["a","b"]}`, `"https://x.test/id":12345678901234567890`)).from("a,b 12345678901234567890")
}

func TestJWTScopesAndFailures(t *testing.T) {
	t.Parallel()
	n := start(t, `user "ann" { tokens = ["a"] }`+jwtProvider("other", withSecret, `issuer = "other"`)+jwtProvider("corp", withSecret, `scopes = ["read"]`)+
		guarded("write", `methods = ["bearer", "other", "corp"]`, `scopes = ["write"]`)+slowQuota("q", 2, `count = "auth_failures"`))
	s := secretSigner(t)
	// Neither the built-in method nor the other provider counts a token that was not theirs.
	n.expect("/write", s.bearer(`"scope":"read write"`), 200, 200, 200)
	n.expect("/write", s.bearer(`"scp":["read","write"]`), 200)
	n.expect("/write", s.bearer(`"scope":"write"`), 403)
	n.expect("/write", bearer("a"), 403)
	n.get("/write", s.bearer(`"scope":"read writer"`)).is(403).
		has("WWW-Authenticate", `Bearer realm="Restricted", error="insufficient_scope", scope="read write"`)
	n.expect("/write", s.bearer()+"x", 401, 401, 429)
	n.expect("/write", s.bearer(`"scope":"read write"`), 429)
}

// issuer publishes keys, and a discovery document.
type issuer struct {
	*backend
	// keys is nil while it is down.
	keys    atomic.Pointer[jose.JSONWebKeySet]
	fetches atomic.Int64
}

func newIssuer(t *testing.T, signers ...signer) *issuer {
	i := &issuer{}
	i.publish(signers...)
	i.backend = newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/moved":
			http.Redirect(w, r, "/keys", http.StatusFound)
		case r.URL.Path == "/huge":
			_, _ = fmt.Fprintf(w, `{"keys":[]%s}`, strings.Repeat(" ", 1<<20))
		case strings.HasSuffix(r.URL.Path, "/.well-known/openid-configuration"):
			_, _ = fmt.Fprintf(w, `{"issuer":"http://%s","jwks_uri":"http://%[1]s/keys"}`, r.Host)
		default:
			keys := i.keys.Load()
			i.fetches.Add(1)
			if keys == nil {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			_ = json.NewEncoder(w).Encode(keys)
		}
	})
	return i
}

func (i *issuer) publish(signers ...signer) {
	var set jose.JSONWebKeySet
	for _, s := range signers {
		set.Keys = append(set.Keys, s.key.Public())
	}
	i.keys.Store(&set)
}

func (i *issuer) at(field, path string) string {
	return fmt.Sprintf("algorithms = [\"EdDSA\"]\n%s = %q", field, i.URL+path)
}

func TestJWKSRotation(t *testing.T) {
	t.Parallel()
	first := newSigner(t, "first")
	second := newSigner(t, "second")
	i := newIssuer(t, first)
	config := jwtProvider("a", i.at("jwks_url", "/keys"), `jwks_refresh_interval = "1h"`, `timeout = "30s"`)
	n := start(t, config)
	old := first.bearer()
	testutil.Equal(t, "the first requests admitted", n.countOKInParallel("/a", 10, old), 10)
	n.write(config + openRoute("ECHO") + jwtProvider("unrelated", withSecret))
	n.expect("/a", old, 200)
	n.expect("/a", newSigner(t, "first").bearer(), 401)
	testutil.Equal(t, "the fetches", i.fetches.Load(), 1)

	i.publish(second)
	n.expect("/a", second.bearer(), 200)
	testutil.Equal(t, "the fetches", i.fetches.Load(), 2)
	began := time.Now()
	n.expect("/a", old, 401)
	for id := range 50 {
		n.expect("/a", newSigner(t, strconv.Itoa(id)).bearer(), 401)
	}
	if fetches, most := i.fetches.Swap(0)-2, 1+int64(time.Since(began)/(5*time.Second)); fetches > most {
		t.Errorf("unknown keys caused %d fetches, want at most %d", fetches, most)
	}

	// A changed provider forgets its keys and its tokens.
	token := second.bearer()
	n.expect("/a", token, 200)
	n.write(jwtProvider("a", i.at("jwks_url", "/keys"), `audience = ["api"]`, `timeout = "30s"`))
	n.expect("/a", token, 401)
	n.expect("/a", second.bearer(`"aud":"api"`), 200)
	testutil.Equal(t, "the fetches", i.fetches.Load(), 1)
}

func TestJWKSOutage(t *testing.T) {
	t.Parallel()
	s := newSigner(t, "k")
	i := newIssuer(t, s)
	n := start(t, jwtProvider("a", i.at("jwks_url", "/keys"), `jwks_refresh_interval = "1ms"`, `timeout = "30s"`)+slowQuota("q", 1, `count = "auth_failures"`)+
		jwtProvider("cold", i.at("jwks_url", "/keys?s3cret"))+jwtProvider("moved", i.at("jwks_url", "/moved"))+jwtProvider("huge", i.at("jwks_url", "/huge")))
	n.expect("/a", s.bearer(), 200)
	n.expect("/moved", s.bearer(), 502)
	n.expect("/huge", s.bearer(), 502)
	i.keys.Store(nil)
	failures := i.fetches.Load() + 3
	testutil.Eventually(t, "several refreshes to fail", func() bool {
		n.get("/a", s.bearer()).is(200)
		return i.fetches.Load() >= failures
	})
	n.expect("/cold", s.bearer(), 502, 502)
	if log := n.logged(); strings.Contains(log, "s3cret") || !strings.Contains(log, "status 503") {
		t.Errorf("the log is %s", log)
	}
}

func TestOIDCDiscovery(t *testing.T) {
	t.Parallel()
	s := newSigner(t, "k")
	i := newIssuer(t, s)
	n := start(t, jwtProvider("a", i.at("oidc_discovery_url", "/"))+jwtProvider("other", i.at("oidc_discovery_url", "/realm"))+
		"auth \"oauth\" \"o\" {\n"+i.at("oidc_discovery_url", "/.well-known/openid-configuration")+"\n}"+guarded("o", `methods = ["o"]`))
	own := fmt.Sprintf(`"iss":%q`, i.URL)
	n.get("/a", s.bearer(own)).from("a:ann//")
	n.get("/o", s.bearer(own, `"sub":null`, `"client_id":"job"`)).from("o:job//")
	n.get("/a", s.bearer(`"iss":"another"`)).is(401)
	n.get("/a", s.bearer()).is(401)
	n.get("/other", s.bearer(own)).is(502)
}
