package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/authd-proxy/authd/internal/testutil"
)

// TestStoredSamples opens the data directory, the audit spool and the backup of each
// release. The node's clock is set to when the sample was made, so no period has ended.
func TestStoredSamples(t *testing.T) {
	t.Parallel()
	samples, _ := filepath.Glob("testdata/release-*")
	if len(samples) == 0 {
		t.Fatal("there is no sample")
	}
	for _, dir := range samples {
		var record sampleRecord
		testutil.Must(t, json.Unmarshal([]byte(fileText(filepath.Join(dir, "record.json"))), &record))
		prepare := func(t *testing.T) (n *node, sink string) {
			n = newNode(t, "solo")
			sink = freeAddress(t)
			n.writeConfig("audit.hcl", spoolingDevice(sink))
			n.setClock(time.Until(record.Made.Add(time.Minute)))
			return n, sink
		}
		t.Run(filepath.Base(dir)+"/data directory", func(t *testing.T) {
			n, sink := prepare(t)
			n.writeConfig("policy.hcl", fileText(filepath.Join(dir, "policy.hcl")))
			testutil.Must(t, os.CopyFS(n.dataDir(), os.DirFS(filepath.Join(dir, "data"))))
			if got, want := deliverSpool(t, n, sink), fileText(filepath.Join(dir, "audit.log")); want == "" || !strings.HasPrefix(got, want) {
				t.Errorf("the spool delivered:\n%s\nwant:\n%s", got, want)
			}
			// What this release has made of the data must open too.
			n.restartAs(*binary)
			record.check(t, n)
		})
		t.Run(filepath.Base(dir)+"/backup", func(t *testing.T) {
			n, _ := prepare(t)
			nodes{n}.start()
			n.cli("operator", "raft", "snapshot", "restore", filepath.Join(dir, "backup.snap"))
			record.check(t, n)
		})
	}
}

func (r sampleRecord) check(t *testing.T, n *node) {
	for _, call := range r.Calls {
		var want any
		var got struct{ Data any }
		testutil.Must(t, json.Unmarshal(call.Data, &want))
		testutil.Must(t, json.Unmarshal([]byte(n.api(call.Method, call.Path, call.Body).body), &got))
		wantRecorded(t, call.Path, got.Data, want)
	}
	pointAtSampleServices(t, n)
	r.checkCredentials(t, n)
	for _, client := range sampleClients {
		caller := append(bearer("bob-token"), from(client.address)...)
		for _, quota := range sampleQuotas {
			tally := atOnce(10, func(int) reply { return n.get("/"+quota, caller...) })
			testutil.Equal(t, quota+": refused for "+client.address, tally[http.StatusTooManyRequests], client.spent)
		}
		wantStatus(t, http.StatusTooManyRequests, n.get("/blocking", caller...))
	}
	wantStatuses(t, []int{200, 403}, n.get("/blocking", bearer("bob-token")...), n.get("/", append(bearer("bob-token"), from("198.51.100.9")...)...))
	// Two of the three leases are taken.
	wantStatuses(t, []int{200, 429}, n.api(http.MethodPut, "sys/keys", `{"user": "bob"}`), n.api(http.MethodPut, "sys/keys", `{"user": "bob"}`))
}

// wantRecorded compares decoded JSON. got may have more fields, since a later release may add some.
func wantRecorded(t *testing.T, path string, got, want any) {
	switch want := want.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range want {
			wantRecorded(t, path+"."+name, fields[name], value)
		}
	case []any:
		items, _ := got.([]any)
		testutil.Equal(t, "the length of "+path, len(items), len(want))
		for i := range min(len(items), len(want)) {
			wantRecorded(t, fmt.Sprint(path, ".", i), items[i], want[i])
		}
	case float64:
		// A countdown, in seconds, has run on since it was recorded.
		tolerance := 0.0
		if slices.Contains([]string{".ttl", ".reset", ".blocked_for"}, filepath.Ext(path)) {
			tolerance = 600
		}
		if number, ok := got.(float64); !ok || math.Abs(number-want) > tolerance {
			t.Errorf("%s: got %v, want %v", path, got, want)
		}
	default:
		testutil.Equal(t, path, got, want)
	}
}

// pointAtSampleServices starts the servers of the sample's backend and providers. They require the stored secrets.
func pointAtSampleServices(t *testing.T, n *node) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/introspect":
			id, secret, _ := r.BasicAuth()
			w.Header().Set("Content-Type", "application/json")
			_, _ = fmt.Fprintf(w, `{"active": %t, "sub": "carol"}`, id == "gateway" && secret == "client-secret")
		case "/check":
			w.Header().Set("X-Auth-User", "dave")
		default:
			_, _ = io.WriteString(w, r.Header.Get("X-Caller")+","+r.Header.Get("X-Tier")+","+r.Header.Get("Authorization"))
		}
	}))
	t.Cleanup(server.Close)
	n.write(http.MethodPatch, "backends/api", fmt.Sprintf(`{"urls": [%q]}`, server.URL))
	n.write(http.MethodPatch, "auth-providers/tokens", fmt.Sprintf(`{"introspection_url": "%s/introspect"}`, server.URL))
	n.write(http.MethodPatch, "auth-providers/sso", fmt.Sprintf(`{"url": "%s/check"}`, server.URL))
}

func (r sampleRecord) checkCredentials(t *testing.T, n *node) {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(sampleJWTSecret)}, nil)
	testutil.Must(t, err)
	signed, err := signer.Sign([]byte(`{"sub": "erin", "aud": "api", "exp": 7000000000}`))
	testutil.Must(t, err)
	jwt, err := signed.CompactSerialize()
	testutil.Must(t, err)
	for caller, headers := range map[string][]string{
		"alice,gold": aliceLogin, "bob,": bearer("bob-token"), "corp:erin,": bearer(jwt), "partners:northwind,": {"X-Partner-Key", "northwind-key"},
	} {
		testutil.Equal(t, "what the backend got", n.get("/", headers...).body, caller+",Bearer backend-secret")
	}
	wantStatuses(t, []int{200, 200, 401}, n.get("/oauth/", bearer("opaque")...), n.get("/sso/"), n.get("/", "X-Partner-Key", "wrong"))

	for name, key := range r.Keys {
		admin := func(method string) reply {
			return send(method, "http://"+n.adminAddress+"/v1/sys/users/bob", "", bearer(r.Tokens[name])...)
		}
		want := []int{200, 200, 403}
		if strings.HasPrefix(name, "revoked") {
			want = []int{401, 403, 403}
		}
		wantStatuses(t, want, n.get("/", bearer(key)...), admin(http.MethodGet), admin(http.MethodDelete))
	}
}
