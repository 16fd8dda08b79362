package api_test

import (
	"bytes"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

func awaitLevel(t testing.TB, node *apitest.Node) {
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(node.Cluster.View().State) == feature.Current })
}

func TestOverrides(t *testing.T) {
	root := start(t)
	awaitLevel(t, root.node)
	const quotas = "sys/quotas/rate-limit/"

	t.Run("a key may hold anything", func(*testing.T) {
		root.put(quotas+"any", `{"rate":1,"stack":true,"group_by":"header:X-Tenant"}`).is(204)
		for _, key := range []string{"/", "a/b/", "a b?c%2F", "usage", "é", strings.Repeat("long", 20)} {
			path := quotas + "any/overrides/" + url.PathEscape(key)
			root.put(path, `{"rate":7}`).is(204)
			read := root.get(path).is(200)
			root.put(path, read.field("data")).is(204)
			shown := root.get(quotas+"any/usage?key="+url.QueryEscape(key)).is(200, `"limit":7`).field("data.keys.0.key")
			root.delete(quotas + "any/overrides/" + url.PathEscape(shown)).is(204)
			root.get(path).is(404, missing)
		}
		root.put(quotas+"absent/overrides/a", `{"rate":7}`).is(404, `does not exist`)
		root.put(quotas+"any/overrides/a", `{"rate":7,"key":"b"}`).is(400, "cannot be moved")
	})

	t.Run("a call in a namespace reaches only the overrides of its quotas", func(*testing.T) {
		root.put("sys/namespaces/acme", "").is(200)
		root.put(quotas+"any/overrides/a", `{"rate":7}`).is(204)
		root.in("acme").get(quotas + "any/overrides/a").is(404)
		root.in("acme").list(quotas + "any/overrides").is(404)
		root.in("acme").delete(quotas + "any/overrides/a").is(404)
	})

	t.Run("a change that would hash the keys is refused", func(*testing.T) {
		root.put("sys/auth-providers/p", `{"type":"api_key","sources":["header:X-Tenant"]}`).is(400, "is read as a credential")
	})

	t.Run("a direct quota takes overrides", func(*testing.T) {
		root.put(quotas+"direct", `{"rate":1,"direct":true}`).is(204)
		root.put(quotas+"direct/overrides/a,b", `{"rate":7}`).is(204)
		root.get(quotas+"direct/usage?key=a,b").is(200, `"limit":7`)
	})

	t.Run("an override expires", func(t *testing.T) {
		root.put(quotas+"any/overrides/brief", `{"rate":7,"ttl":"300ms"}`).is(204)
		testutil.Eventually(t, "the override is deleted", func() bool { return root.get(quotas+"any/overrides/brief").status == http.StatusNotFound })
		root.get(quotas+"any/usage?key=brief").is(200, `"limit":1,`)
	})

	t.Run("a token below root never sees the plain hash of a credential", func(*testing.T) {
		root.put(quotas+"keys", `{"rate":1,"stack":true,"group_by":"key"}`).is(204)
		root.put(quotas+"keys/overrides/s3cret", `{"rate":7}`).is(204)
		hash := policy.HashBucketKey("s3cret")
		revision := root.get("sys/history").is(200, hash).field("data.current_revision")
		staff := root.mint("quota-admin")
		shown := staff.list(quotas + "keys/overrides?detailed=true").is(200).lacks(hash).field("data.keys.0")
		path := quotas + "keys/overrides/" + shown
		staff.get(quotas+"keys/usage?key="+shown).is(200, `"limit":7`)
		for _, answer := range []response{
			staff.get(path), staff.get("sys/export"), staff.get("sys/history"), staff.get("sys/history/" + revision),
			staff.delete(quotas + "keys?dry_run=true"), staff.put(path+"?dry_run=true", `{"rate":8}`),
		} {
			answer.is(200, shown).lacks(hash, "s3cret")
		}
		staff.put(path, `{"max_concurrent":1}`).is(400).lacks(hash)
		staff.with("If-Match", `"0"`).put(path, `{"rate":8}`).is(412).lacks(hash)
		staff.get(quotas + "keys/overrides/s3cret").is(403)
		plan := func(guess string) string {
			body := `{"dry_run":true,"objects":{"quota_override":[{"quota":"keys","key":"` + guess + `","rate":7}]}}`
			return staff.put("sys/apply", body).is(200).field("data")
		}
		if plan("s3cret") != plan("guess") {
			root.Error("a plan tells a right guess from a wrong one")
		}
		staff.put(path, `{"rate":8}`).is(204)
		root.get(quotas+"keys/overrides/s3cret").is(200, `"rate":8`, hash)
	})

	t.Run("the audit log has no key that is a credential", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "audit.log")
		useDevices, err := root.node.Audit.Prepare([]settings.AuditDevice{{Type: "file", Name: "x", Path: schema.Path(file)}})
		testutil.Must(t, err)
		testutil.Must(t, useDevices())
		root.put(quotas+"keys/overrides/s3cret", `{"rate":9}`).is(204)
		root.put(quotas+"misspelt/overrides/s3cret", `{"rate":9}`).is(404)
		root.put(quotas+"any/overrides/plain", `{"rate":9}`).is(204)
		var logged []byte
		testutil.Eventually(t, "the last call is in the log", func() bool {
			logged, _ = os.ReadFile(file)
			return bytes.Contains(logged, []byte("any/overrides/plain"))
		})
		if bytes.Contains(logged, []byte("s3cret")) {
			t.Errorf("the log holds the credential: %s", logged)
		}
	})

	t.Run("a metric counts the overrides", func(*testing.T) {
		root.get("sys/metrics?format=prometheus").is(200, `authd_quota_overrides{name="keys",type="rate-limit"} 1`)
	})
}

// BenchmarkOneMoreOverride writes overrides through the API of three nodes, to a quota that has 100,000.
func BenchmarkOneMoreOverride(b *testing.B) {
	node := apitest.StartCluster(b, 3)[0]
	awaitLevel(b, node)
	changes := []policy.Change{policy.Put(&policy.RateLimit{Scope: policy.Scope{Name: "q"}, Rate: 1, Accounting: policy.Accounting{GroupBy: "namespace:1"}})}
	for n := range 100_000 {
		changes = append(changes, policy.Put(&policy.QuotaOverride{Quota: "q", Type: "rate-limit", Key: "old" + strconv.Itoa(n), Rate: new(schema.Amount(5))}))
		if len(changes) >= 10_000 || n == 99_999 {
			result, err := node.Cluster.Write(b.Context(), policy.Command{Changes: changes})
			if err != nil || result.Err != nil {
				b.Fatal(err, result.Err)
			}
			changes = nil
		}
	}
	for n := 0; b.Loop(); n++ {
		request, err := http.NewRequest(http.MethodPut, node.URL+"/v1/sys/quotas/rate-limit/q/overrides/new"+strconv.Itoa(n), strings.NewReader(`{"rate":9}`))
		testutil.Must(b, err)
		request.Header.Set("X-Vault-Token", apitest.RootToken)
		answer, err := http.DefaultClient.Do(request)
		testutil.Must(b, err)
		testutil.Must(b, answer.Body.Close())
		if answer.StatusCode != http.StatusNoContent {
			b.Fatal(answer.Status)
		}
	}
}
