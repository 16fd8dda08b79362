package api_test

import (
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestHistoryRefusesBadInputAndChangesNothing(t *testing.T) {
	root := start(t)
	root.put("sys/namespaces/acme", "").is(200)
	root.put("sys/users/alice?message=a;b+%1B%0A", `{"tokens":["t"]}`).is(204)
	testutil.Equal(t, "the message", root.list("sys/history?limit=1").is(200).field("data.revisions.0.message"), "a;b \x1b\n")

	root.put("sys/users/bob?message=%FF", "").is(400, "message: is not valid UTF-8")
	root.put("sys/users/bob?message=100%", "").is(400, "message: invalid URL escape")
	root.put("sys/users/bob?message="+strings.Repeat("x", 4097), "").is(400, "longer than 4096 bytes")
	root.get("sys/history?limit=few").is(400, "limit")
	root.get("sys/history?after=-1").is(400, "after")
	root.get("sys/history?nmae=alice").is(400, "name")
	root.get("sys/history/-1").is(400, "not the number of a revision")
	root.get("sys/history/0").is(404, "revision 0 does not exist")
	root.get("sys/history/2?after=99").is(200, `"objects":[]`)
	root.put("sys/history/99999999999999999999/rollback", "").is(400, "not the number of a revision")
	root.put("sys/history/3/rollback", "").is(404, "revision 3 does not exist")
	root.put("sys/history/2/rollback", `{"dryrun":true}`).is(400, "dry_run")
	root.put("sys/history/2/rollback?force=maybe", "").is(400, "force")
	root.put("sys/history/2/rollback?dry_run=true", "").is(200, `"dry_run":true`, `"action":"delete"`)
	root.in("acme").get("sys/history").is(400, "root namespace")
	root.in("acme").put("sys/history/2/rollback", "").is(400, "root namespace")
	for _, policy := range []string{"read-only", "quota-admin", "key-admin"} {
		root.mint(policy).put("sys/history/2/rollback?dry_run=true", "").is(403)
	}
	testutil.Equal(t, "the revision", root.get("sys/history").is(200).field("data.current_revision"), "2")
}

func TestARollbackWarnsOfEachSortOfCredential(t *testing.T) {
	root := start(t)
	root.put("sys/lists/keys", `{"entries":["a","b"]}`).is(204)
	root.put("sys/rules/r", `{"when":"headers['X-Api-Key'] in lists.keys","action":"deny"}`)
	named := func(expiry string) string {
		return `{"named_tokens":[{"name":"n","value":"a","expires_at":"` + expiry + `"}]}`
	}
	apiKey := func(expiry string) string {
		return `{"type":"api_key","credentials":[{"client":"c","key":"k","expires_at":"` + expiry + `"}]}`
	}
	const early, late = "2001-01-01T00:00:00Z", "2101-01-01T00:00:00Z"
	for _, c := range []struct {
		path, before, after string
		warns               bool
	}{
		{"users/u", `{"tokens":["a","b"]}`, `{"tokens":["b"]}`, true},
		{"users/u", `{"tokens":["a"]}`, `{"tokens":["a","b"]}`, false},
		{"users/u", `{"tokens":["a"],"roles":["x"]}`, `{"tokens":["a"]}`, false},
		{"users/u", `{"passwordless":true}`, `{}`, true},
		{"users/u", `{"tokens":["a"]}`, `{"tokens":["a"],"disabled":true}`, true},
		{"users/u", `{}`, `{"disabled":true}`, true},
		{"users/u", `{"tokens":["a"],"disabled":true}`, `{"tokens":["a"]}`, false},
		{"users/u", named(""), `{}`, true},
		{"users/u", `{}`, named(""), false},
		{"users/u", named(""), named(early), true},
		{"users/u", named(late), named(early), true},
		{"users/u", `{"tokens":["a"]}`, named(early), true},
		{"users/u", named(early), named(late), false},
		{"users/u", named(late), named(""), false},
		{"auth-providers/k", apiKey(late), apiKey(early), true},
		{"auth-providers/k", apiKey(early), apiKey(late), false},
		{"backends/b", `{"urls":["http://u:one@127.0.0.1:1"]}`, `{"urls":["http://u:two@127.0.0.1:1"]}`, true},
		{"backends/b", `{"urls":["http://u:one@127.0.0.1:1"]}`, `{"urls":["http://u:one@127.0.0.1:2"]}`, false},
		{"lists/keys", `{"entries":["a","b"]}`, `{"entries":["a"]}`, true},
		{"lists/keys", `{"entries":["a"]}`, `{"entries":["a","b"]}`, false},
	} {
		root.put("sys/"+c.path, c.before)
		root.put("sys/"+c.path, c.after)
		last := root.get("sys/history").field("data.current_revision")
		answer := root.put("sys/history/"+last+"/rollback", "").is(200, `"object_count":1`)
		if strings.Contains(answer.body, "brings back a credential") != c.warns {
			t.Errorf("%s, from %s back to %s: %s", c.path, c.after, c.before, answer.body)
		}
	}
}

func TestAnEditOfANamedTokenIsARevisionLikeAnyOther(t *testing.T) {
	root := start(t)
	root.put("sys/users/u", `{"owner":"git"}`).is(204)
	root.put("sys/users/u/tokens/n?message=Added", `{"value":"s3cret"}`).is(204)
	root.delete("sys/users/u/tokens/n?dry_run=true").is(200, "old secret")
	root.delete("sys/users/u/tokens/n?message=Leaked").is(204)
	root.get("sys/history/2").is(200, `"message":"Added"`, "new secret")
	root.get("sys/history/3").is(200, `"message":"Leaked"`, "old secret")
	root.put("sys/history/3/rollback", "").is(200, "brings back a credential")
	root.get("sys/users/u").is(200, `"owner":"git"`, `"name":"n"`)
	root.put("sys/users/other", `{"tokens":["s3cret"]}`).is(400, "already belongs to")
}
