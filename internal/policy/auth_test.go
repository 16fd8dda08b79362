package policy

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
)

const (
	hmacFields = `"name":"p","algorithms":["HS256"],"secret":"s3cret"`
	askFields  = `"name":"p","introspection_url":"https://id.test"`
	gateFields = `"name":"p","url":"http://sso.test"`
)

func ed25519PEM() string {
	der, _ := x509.MarshalPKIXPublicKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public())
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func TestFaultsInProviders(t *testing.T) {
	const rsa = `"name":"p","algorithms":["RS256"]`
	for _, c := range []struct {
		kind         Kind
		fields, want string
	}{
		{KindAPIKeyAuth, `"name":"Bearer"`, "a built-in method"},
		{KindAPIKeyAuth, `"name":"a:b"`, "not a valid name"},
		{KindAPIKeyAuth, `"name":"p","issuer":"x"`, `unknown field "issuer"`},
		{KindAPIKeyAuth, `"name":"p","sources":["X-Key"]`, "not a source"},
		{KindAPIKeyAuth, `"name":"p","sources":["cookie:a;b"]`, "not the name of a cookie"},
		{KindAPIKeyAuth, `"name":"p","client_header":"content-length"`, "authd sets this header"},
		{KindAPIKeyAuth, `"name":"p","credentials":[{"client":"a","key":"s3cret"},{"client":"b","key":"s3cret"}]`, `already belongs to "a"`},
		{KindJWTAuth, `"name":"p","secret":"s3cret"`, "algorithms: this field is required"},
		{KindJWTAuth, `"name":"p","algorithms":["none"]`, `"none" is not one of`},
		{KindJWTAuth, rsa, "they need one"},
		{KindJWTAuth, rsa + `,"secret":"s3cret"`, "secret: a secret goes with"},
		{KindJWTAuth, rsa + `,"public_key":"key.pem"`, `file("key.pem")`},
		{KindJWTAuth, rsa + `,"public_key":"-----BEGIN PRIVATE KEY-----s3cret"`, "cannot hold a private key"},
		{KindJWTAuth, rsa + fmt.Sprintf(`,"public_key":%q`, ed25519PEM()), "fits none of the algorithms"},
		{KindJWTAuth, rsa + `,"jwks_url":"ftp://a:s3cret@b"`, "jwks_url: must be a URL"},
		{KindJWTAuth, fmt.Sprintf(`"name":"p","algorithms":["HS256"],"secret":%q`, ed25519PEM()), "cannot be a PEM key"},
		{KindJWTAuth, hmacFields + `,"roles_claim":"groups"`, "needs allowed_roles"},
		{KindJWTAuth, hmacFields + `,"match_claims":{"a":"x)|(.*"}`, "match_claims.a"},
		{KindJWTAuth, hmacFields + `,"scopes":"read write"`, "give several scopes as a list"},
		{KindOAuth, `"name":"p"`, "give one of introspection_url"},
		{KindOAuth, askFields + `,"client_secret":"s3cret"`, "needs client_id"},
		{KindOAuth, `"name":"p","jwks_url":"https://id.test","algorithms":["HS256"]`, "published keys go with"},
		{KindExternalAuth, `"name":"p","url":"grpc://sso.test"`, "a host and a port"},
		{KindExternalAuth, `"name":"p","url":"grpc://sso.test:1","method":"GET"`, "speaks HTTP"},
		{KindExternalAuth, gateFields + `,"tls":{}`, "https://"},
		{KindExternalAuth, gateFields + `,"roles":["a"]`, "needs a name"},
		{KindExternalAuth, gateFields + `,"headers_to_inject":["Host"]`, "authd sets this header"},
		{KindUser, `"name":"u","mtls":{}`, "at least one of"},
	} {
		if _, err := decodeFields(t, c.kind, c.fields); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s gave %v, want %q", c.fields, err, c.want)
		}
	}
}

func TestRoutesAndProvidersAgree(t *testing.T) {
	put := func(kind Kind, fields string) Change {
		object, err := decodeFields(t, kind, fields)
		if err != nil {
			t.Fatal(err)
		}
		return Put(object)
	}
	route := func(auth string) Change { return put(KindRoute, `"name":"r","url":"http://b","auth":{`+auth+`}`) }
	holder := func(name string) Change { return put(KindUser, `"name":"`+name+`","mtls":{"common_name":"web"}`) }
	state := NewState()
	for _, step := range []struct {
		want    string
		changes []Change
	}{
		{`did you mean "bearer"?`, []Change{route(`"methods":["baerer"]`)}},
		{`write external = "p"`, []Change{put(KindExternalAuth, gateFields), route(`"methods":["p"]`)}},
		{"", []Change{put(KindJWTAuth, hmacFields), route(`"methods":["p"]`)}},
		{`auth "external" "p" does not exist`, []Change{route(`"external":"p"`)}},
		{"of another type", []Change{put(KindOAuth, askFields)}},
		{`still in use by route "r"`, []Change{Delete(Ref{KindJWTAuth, "p"})}},
		{"still in use", []Change{Delete(Ref{KindJWTAuth, "p"}), put(KindExternalAuth, gateFields)}},
		{"", []Change{Delete(Ref{KindJWTAuth, "p"}), put(KindOAuth, askFields)}},
		{`namespace "acme" does not exist`, []Change{put(KindOAuth, askFields+`,"namespace":"acme"`)}},
		{`already belong to "a"`, []Change{holder("a"), holder("b")}},
	} {
		var result Result
		state, result = state.Apply(Command{Changes: step.changes})
		if got := fmt.Sprint(result.Err); (result.Err == nil) != (step.want == "") || !strings.Contains(got, step.want) {
			t.Errorf("got %s, want %q", got, step.want)
		}
	}
}

func FuzzSourcesAndPublicKeys(f *testing.F) {
	for _, seed := range []string{"header:x-key", " Query : a b", "cookie:", ed25519PEM() + ed25519PEM()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var first, second Source
		if first.Parse(text) == nil && (second.Parse(string(first)) != nil || first != second) {
			t.Errorf("%q reads as %q, and that as %q", text, first, second)
		}
		if keys, err := PublicKeys(text).Keys(); err == nil && len(keys) != strings.Count(text, "-----BEGIN") {
			t.Errorf("%q gave %d keys", text, len(keys))
		}
	})
}
