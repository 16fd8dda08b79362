package vmauth

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/authd-proxy/authd/internal/testutil"
)

// newIssuer returns a public key, and a function that makes a bearer token with these further claims.
func newIssuer(t *testing.T) (publicKey []byte, bearer func(claims string) string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testutil.Must(t, err)
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	testutil.Must(t, err)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil)
	testutil.Must(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), func(claims string) string {
		signed, err := signer.Sign(fmt.Appendf(nil, `{"exp":%d,%s}`, time.Now().Add(time.Hour).Unix(), claims))
		testutil.Must(t, err)
		token, err := signed.CompactSerialize()
		testutil.Must(t, err)
		return "Bearer " + token
	}
}

func TestJWT(t *testing.T) {
	t.Parallel()
	inline, byInline := newIssuer(t)
	filed, byFiled := newIssuer(t)
	_, byStranger := newIssuer(t)
	path := filepath.Join(t.TempDir(), "key.pem")
	testutil.Must(t, os.WriteFile(path, filed, 0o600))
	text := fmt.Sprintf(`
users:
- jwt:
    public_keys: [%q]
    public_key_files: [%q]
    match_claims: {org.teams: dev}
  max_concurrent_requests: 5
  url_map:
  - {src_paths: [/write], url_prefix: BACKEND_A/insert}
  url_prefix: BACKEND_A/select
- {bearer_token: a.b.c, url_map: [{src_paths: [/own], url_prefix: BACKEND_A}]}
unauthorized_user:
  url_map:
  - {src_paths: [/write], url_prefix: BACKEND_B}
  url_prefix: BACKEND_B
`, inline, path)
	const good = `"vm_access":{},"org":{"teams":["ops","web-dev"]}`
	for header, flags := range map[string][]string{"Authorization: ": nil, "X-Ticket: ": {"-httpAuthHeader=X-Other,X-Ticket"}} {
		g := serve(t, text, flags...)
		token := header + byInline(good)
		g.expect("GET /write", "A /insert/write", token, "> "+token)
		g.expect("GET /x", "A /select/x", header+byFiled(good))
		g.expect("GET /x", "401", header+byStranger(good))
		g.expect("GET /x", "401", header+byInline(`"org":{"teams":"dev"}`))
		g.expect("GET /x", "401", header+byInline(`"vm_access":{},"org":{"teams":"ops"}`))
		g.expect("GET /own", "A /own", header+"Bearer a.b.c")
		g.expect("GET /x", "400", header+"Bearer a.b.c")
		g.expect("GET /write", "B /write", header+"Bearer wrong")
		g.expect("GET /x", "B /x")
	}
}
