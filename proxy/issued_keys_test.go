package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// issue gives a user a key that never expires, whose secret, name and lease id are all name.
func (n *node) issue(user, name string, roles []string) *policy.Key {
	key := &policy.Key{LeaseID: name, User: user, Hash: policy.HashToken(name), Name: name, Roles: roles}
	key.RemoveExpiry()
	n.apply(policy.Put(key))
	return key
}

func TestAKeyHasOnlyItsOwnRoles(t *testing.T) {
	t.Parallel()
	n := start(t, partnerProvider+guarded("a", `methods = ["basic", "bearer", "api_key", "partners"]`)+guarded("w", `roles = ["write"]`)+`
user "ann" { roles = ["write", "read"] }`)
	n.issue("ann", "all", nil)
	n.issue("ann", "both", []string{"read", "write"})
	n.issue("ann", "reader", []string{"read"})
	n.issue("ann", "none", []string{})
	for key, want := range map[string]string{"all": "write,read", "both": "write,read", "reader": "read", "none": ""} {
		for way, header := range map[string]string{"bearer": bearer(key), "provider": "Partner: " + key, "password": basic("ann", key)} {
			path := "/a/" + key + "/" + way
			n.get(path, header).is(200)
			caller := n.recordOf(path).Caller
			testutil.Equal(t, "the roles at "+path, strings.Join(caller.Roles, ","), want)
			testutil.Equal(t, "the name at "+path, caller.TokenName, key)
		}
	}
	n.get("/w", bearer("reader")).is(403)
	n.get("/w", bearer("both")).is(200)
	n.write(`user "ann" { roles = ["read"] }`)
	n.get("/w", bearer("both")).is(403)
}

func TestATokenWorksAsItsUsersPassword(t *testing.T) {
	t.Parallel()
	n := start(t, guarded("git", `methods = ["basic"]`)+guarded("keys", `methods = ["api_key"]`)+`
user "ann" {
  username = "ann@example.com"
  tokens   = ["with:colon"]
  token "old" {
    value      = "expired"
    expires_at = "2001-01-01T00:00:00Z"
  }
}
user "bob" { tokens = ["bobs"] }
user "off" {
  disabled = true
  tokens   = ["offs"]
}`)
	n.issue("ann", "issued", nil)
	for _, right := range []string{basic("ann", "with:colon"), basic("ann@example.com", "issued"), basic("bob", "bobs")} {
		testutil.Equal(t, "the credential at the backend", n.get("/git", right).is(200).seen().Header.Get("Authorization"), "")
		n.get("/keys", right).is(401)
	}
	for _, wrong := range []string{basic("bob", "issued"), basic("", "issued"), basic("nobody", "bobs"), basic("ann", "expired"), basic("off", "offs")} {
		n.get("/git", wrong).is(401)
		testutil.Equal(t, "an unused token at the backend", n.get("/keys", wrong, "X-Api-Key: bobs").is(200).seen().Header.Get("Authorization"), "")
	}
}

func TestATokenHasOneBucketHoweverItIsSent(t *testing.T) {
	t.Parallel()
	n := start(t, guarded("a", "")+`
user "ann" { tokens = ["t"] }
quota "rate-limit" "q" {
  rate     = 1
  interval = "1000h"
  group_by = "header:Authorization"
}`)
	n.get("/a", bearer("t")).is(200)
	n.get("/a", basic("ann", "t")).is(429)
}

func TestANamedCredentialKeepsItsOwnKey(t *testing.T) {
	t.Parallel()
	credential := func(name, key string) string {
		return "credential \"acme\" {\nname = \"" + name + "\"\nkey = \"" + key + "\"\n}\n"
	}
	provider := func(credentials string) string { return "auth \"api_key\" \"p\" {\n" + credentials + "}\n" }
	n := start(t, provider(credential("old", "k1")+credential("new", "k2"))+guarded("a", `methods = ["p"]`))
	n.write(provider(credential("new", "__keep__")))
	n.get("/a", "X-Api-Key: k1").is(401)
	n.get("/a/new", "X-Api-Key: k2").is(200)
	testutil.Equal(t, "the key's name", n.recordOf("/a/new").Caller.TokenName, "new")
}

func TestAKeyIsNotedOnceInAnHour(t *testing.T) {
	t.Parallel()
	n := start(t, `user "ann" {}`)
	n.issue("ann", "k", nil)
	uses := n.proxy.KeyUses()
	ten := time.Date(2030, 1, 1, 10, 0, 0, 0, time.UTC)
	for _, step := range []struct {
		after  time.Duration
		writes int
	}{{5 * time.Minute, 1}, {59 * time.Minute, 0}, {time.Hour, 1}, {0, 0}} {
		uses.Note(policy.Get[*policy.Key](n.view.State, "k"), ten.Add(step.after))
		unstored := uses.Unstored(n.view.State, 10)
		testutil.Equal(t, "the uses to store after "+step.after.String(), len(unstored), step.writes)
		state, _ := n.view.State.Apply(policy.Command{KeyUses: unstored})
		n.view = policy.Compile(state, n.view)
	}
	testutil.Equal(t, "the last use", policy.Get[*policy.Key](n.view.State, "k").LastUsed.Time, ten.Add(time.Hour))
}
