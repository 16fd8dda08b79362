package provider

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// issuer signs with the key of its current id. It stands in for the network, so that time can be faked.
type issuer struct {
	t       testing.TB
	checker *jwtChecker
	// id is empty while the issuer hangs and then fails.
	id      atomic.Pointer[string]
	fetches atomic.Int64
}

func keyOf(id string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(id))
	return ed25519.NewKeyFromSeed(seed[:])
}

func keySetOf(id string) string {
	x := base64.RawURLEncoding.EncodeToString(keyOf(id).Public().(ed25519.PublicKey))
	return fmt.Sprintf(`{"keys":[{"kty":"new"},{"kty":"oct","k":"AA"},{"kty":"OKP","crv":"Ed25519","x":%q,"use":"enc"},{"kty":"OKP","crv":"Ed25519","x":%[1]q,"kid":%q}]}`, x, id)
}

func newIssuer(t testing.TB) *issuer {
	config := &policy.JWTAuth{Name: "p", Algorithms: []policy.Algorithm{"EdDSA"}}
	config.JWKSURL, config.Leeway = "http://unused.test", schema.Duration(time.Second)
	i := &issuer{t: t, checker: newJWT(config, 0, hclog.NewNullLogger())}
	i.id.Store(new("first"))
	i.checker.published.load = func() (*keySet, error) {
		i.fetches.Add(1)
		if *i.id.Load() == "" {
			time.Sleep(defaultTimeout)
			return nil, errors.New("timed out")
		}
		return parseKeySet([]byte(keySetOf(*i.id.Load())), "")
	}
	return i
}

func (i *issuer) token(id string, life time.Duration) string {
	signer, _ := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: jose.JSONWebKey{Key: keyOf(id), KeyID: id}}, nil)
	signed, _ := signer.Sign(fmt.Appendf(nil, `{"sub":"ann","exp":%d}`, time.Now().Add(life).Unix()))
	token, _ := signed.CompactSerialize()
	return token
}

func (i *issuer) expect(token string, valid bool, fetches int64) {
	i.t.Helper()
	result, err := i.checker.check(context.Background(), token, nil)
	caller := result.caller
	synctest.Wait()
	if got := i.fetches.Swap(0); caller != nil != valid || err != nil || got != fetches {
		i.t.Errorf("got %v, %v after %d fetches; want valid to be %t after %d", caller, err, got, valid, fetches)
	}
}

func TestCachedTokenEndsAtItsExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i := newIssuer(t)
		token := i.token("first", time.Minute)
		i.expect(token, true, 1)
		time.Sleep(time.Minute + time.Second - 1)
		if _, cached := i.checker.verified.get(sha256.Sum256([]byte(token)), time.Now()); !cached {
			t.Error("the token is not cached")
		}
		time.Sleep(time.Nanosecond)
		i.expect(token, false, 0)
	})
}

func TestKeysFollowTheIssuer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		i := newIssuer(t)
		first := i.token("first", time.Hour)
		i.expect(first, true, 1)
		time.Sleep(time.Second)
		i.expect(i.token("unknown", time.Hour), false, 1)
		time.Sleep(fetchRetryDelay - 1)
		i.expect(i.token("another", time.Hour), false, 0)
		for _, id := range []string{"second", "third"} {
			time.Sleep(time.Nanosecond)
			i.id.Store(&id)
			i.expect(i.token(id, time.Hour), true, 1)
		}

		third := i.token("third", time.Hour)
		i.expect(third, true, 0)
		i.id.Store(new(""))
		time.Sleep(defaultRefreshInterval)
		began := time.Now()
		i.expect(third, true, 1)
		i.expect(i.token("third", time.Minute), true, 0)
		if waited := time.Since(began); waited != refreshWaitTimeout {
			t.Errorf("requests waited %v for an issuer that hangs", waited)
		}

		i.id.Store(new("fourth"))
		time.Sleep(defaultTimeout + fetchRetryDelay)
		_, _ = i.checker.published.current(t.Context())
		synctest.Wait()
		i.expect(third, false, 1)
	})
}

func TestCacheIsBounded(t *testing.T) {
	var c cache[int]
	now := time.Now()
	for _, size := range []int{1, 16 << 10} {
		for n := range 2 * maxCacheEntries / cacheShards {
			c.put(digest{0, byte(n), byte(n >> 8)}, n, size, now.Add(time.Hour))
			if _, found := c.get(digest{}, now); !found {
				t.Fatal("the entry in use was dropped")
			}
		}
		if held, want := c[0].entries.Len(), min(maxCacheEntries, maxCacheSize/size)/cacheShards; held != want || c[0].size != held*size {
			t.Errorf("a shard holds %d entries and %d bytes, want %d entries", held, c[0].size, want)
		}
	}
}

func FuzzToken(f *testing.F) {
	i := newIssuer(f)
	good := i.token("first", time.Hour)
	for _, seed := range []string{good, good[:len(good)-4], i.token("other", time.Hour), "e30.e30.", ".."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, token string) {
		if result, err := i.checker.check(t.Context(), token, nil); err != nil || (result.caller != nil && result.caller.Entity() != "p:ann") {
			t.Errorf("%q gave %v, %v", token, result, err)
		}
	})
}

func FuzzAnswers(f *testing.F) {
	for _, seed := range []string{keySetOf("k"), `{"active":true,"exp":1e99,"a":[{"b":[1,null]}]}`, "\x00\x00\x00\x00\x10{\"allowed\":true}", "null"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, _ := parseTokenInfo(data); s.active && !strings.Contains(string(data), "true") {
			t.Errorf("%q is active", data)
		}
		if v, err := parseCheckResponse(data); err == nil && v.Allowed && !strings.Contains(string(data), "true") {
			t.Errorf("%q allows", data)
		}
		if set, err := parseKeySet(data, ""); err == nil {
			for _, key := range set.keys {
				if !key.IsPublic() || key.Use == "enc" {
					t.Errorf("%q gave the key %v", data, key)
				}
			}
		}
	})
}

func FuzzNoKeyOutlivesRemoval(f *testing.F) {
	f.Add("k=1&%6b=2&a=%zz&k", `a=1; k="2";k ; b`)
	m := newMethod(&policy.APIKeyAuth{Sources: []policy.Source{"query:k", "cookie:k"}}, hclog.NewNullLogger())
	f.Fuzz(func(t *testing.T, query, cookies string) {
		r := &http.Request{URL: &url.URL{RawQuery: m.RemoveFromQuery(query)}, Header: http.Header{"Cookie": {cookies}}}
		m.RemoveFromHeader(r.Header)
		if m.find(r, nil).Credential != "" || r.URL.Query().Has("k") || len(r.CookiesNamed("k")) > 0 {
			t.Errorf("%q and %q leave %q and %q", query, cookies, r.URL.RawQuery, r.Header)
		}
	})
}

func TestAKeySetWithNoUsableKeyIsLogged(t *testing.T) {
	var log strings.Builder
	keys := newPublishedKeys(&policy.JWTAuth{}, hclog.New(&hclog.LoggerOptions{Output: &log}))
	keys.load = func() (*keySet, error) { return parseKeySet([]byte(`{"keys":[{"kty":"RSA","n":"?"}]}`), "") }
	if _, err := keys.current(t.Context()); err != nil || !strings.Contains(log.String(), "no valid public key") {
		t.Errorf("got %v and the log %q", err, log.String())
	}
}
