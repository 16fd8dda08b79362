package api_test

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// showroom is a node on which a test can make a successful call of every route.
// It has an object named "x" of each kind, which nothing refers to.
type showroom struct {
	admin
	// These are the newest key of the user "x", and the newest admin token.
	leaseID, token, accessor string
}

const showroomPolicy = `{"objects":{
	"namespace": [{"name":"x","custom_metadata":{"team":"a"}}],
	"backend": [{"name":"x","urls":["http://u:s3cret@127.0.0.1:1"],"health_check":{"path":"/up","interval":"1h"}}],
	"auth/jwt": [{"name":"x","algorithms":["HS256"],"secret":"a s3cret that is long enough for HS256"}],
	"auth/api_key": [{"name":"api_key_x","sources":["header:X-Partner"]}],
	"auth/external": [{"name":"external_x","url":"http://127.0.0.1:1"}],
	"user": [{"name":"x","roles":["gold"],"tokens":["s3cret"],"named_tokens":[{"name":"x","value":"s3cret-x"}],"routes":[{"name":"own","url":"http://127.0.0.1:1"}]}],
	"route": [{"name":"x","url":"http://127.0.0.1:1","match":{"path_prefix":"/api/","headers":{"X-Beta":"on"}},"request_headers":{"X-Org":"a"},"auth":{"required":false}}],
	"list": [{"name":"x","entries":["a"]}],
	"map": [{"name":"x","entries":{"a":"1"}}],
	"model": [{"name":"x","input_price":0.15}],
	"rule": [{"name":"x","when":"method == 'TRACE'","action":"deny"}],
	"quota/rate-limit": [{"name":"x","rate":1.5,"methods":["GET"]}],
	"quota/concurrency": [{"name":"x","max_concurrent":1,"group_by":"ip"}],
	"quota/lease-count": [{"name":"x","max_leases":1000}],
	"quota_override": [{"quota":"x","key":"192.0.2.1","rate":3},{"quota":"x","key":"192.0.2.1","max_concurrent":3}],
	"quota_config": [{}],
	"proxy_config": [{}]
}}`

// exampleBodies holds, by operationId, a body with which the call changes something. The default is no body.
var exampleBodies = map[string]string{
	"writeNamespace": `{"custom_metadata":{"team":"b"}}`, "patchNamespace": `{"custom_metadata":{"team":"b"}}`,
	"writeBackend": `{"urls":["http://127.0.0.1:2"]}`, "patchBackend": `{"balance":"first_available"}`,
	"writeAuthProvider": `{"type":"api_key","sources":["query:k"]}`, "patchAuthProvider": `{"issuer":"https://id.example.com"}`,
	"writeUser": `{"tokens":["s3cret2"]}`, "patchUser": `{"roles":[]}`, "writeUserToken": `{"value":"s3cret3"}`,
	"writeRoute": `{"url":"http://127.0.0.1:2"}`, "patchRoute": `{"priority":1}`,
	"patchList": `{"entries":["b"]}`, "addListEntries": `{"entries":["b"]}`, "removeListEntries": `{"entries":["a"]}`,
	"patchMap": `{"entries":{"b":"2"}}`, "setMapEntries": `{"entries":{"b":"2"}}`, "removeMapEntries": `{"entries":["a"]}`,
	"writeRule": `{"when":"method == 'PUT'","action":"deny"}`, "patchRule": `{"when":"method == 'PUT'"}`,
	"writeModel": `{"input_price":1}`, "patchModel": `{"output_price":2}`,
	"writeRateLimitQuota": `{"rate":2}`, "patchRateLimitQuota": `{"rate":2}`,
	"writeRateLimitQuotaOverride": `{"rate":4}`, "writeConcurrencyQuotaOverride": `{"unlimited":true}`,
	"writeConcurrencyQuota": `{"max_concurrent":2,"group_by":"ip"}`, "patchConcurrencyQuota": `{"max_concurrent":2}`,
	"writeLeaseCountQuota": `{"max_leases":2000}`, "patchLeaseCountQuota": `{"max_leases":2000}`,
	"writeQuotaConfig": `{"enable_rate_limit_response_headers":true}`, "patchQuotaConfig": `{"enable_rate_limit_response_headers":true}`,
	"writeProxyConfig": `{"credential_headers":["X-Pass"]}`, "patchProxyConfig": `{"credential_headers":["X-Pass"]}`,
	"drainServer": `{"server":"127.0.0.1:1"}`, "enableServer": `{"server":"127.0.0.1:1"}`,
	"disableServer": `{"server":"127.0.0.1:1"}`, "setServerWeight": `{"server":"127.0.0.1:1","weight":3}`,
	"applyPolicy":            `{"objects":{"user":[{"name":"x"}]}}`,
	"explain":                `{"path":"/api/a","user":"x"}`,
	"readCallerQuotas":       `{"user":"x"}`,
	"hashForAudit":           `{"input":"a"}`,
	"blockRateLimitQuotaKey": `{"key":"192.0.2.99","for":"1m"}`,
	"removePeer":             `{"server_id":"nobody"}`,
	"endSessions":            `{"user":"x"}`,
	"issueKey":               `{"user":"x"}`,
	"lookUpLease":            `{"lease_id":"$lease"}`, "renewLease": `{"lease_id":"$lease","increment":"1h"}`, "revokeLease": `{"lease_id":"$lease"}`,
	"lookUpToken": `{"token":"$token"}`, "revokeToken": `{"token":"$token"}`,
	"lookUpTokenByAccessor": `{"accessor":"$accessor"}`, "revokeTokenByAccessor": `{"accessor":"$accessor"}`,
}

// exampleQueries holds the query arguments that a route requires.
var exampleQueries = map[string]url.Values{
	"explainByQuery":          {"path": {"/api/a"}},
	"readCallerQuotasByQuery": {"user": {"x"}},
	"lookUpListEntry":         {"key": {"a"}},
	"lookUpMapEntry":          {"key": {"a"}},
}

// neverSucceeds reports whether a node that stands alone refuses every call of the route.
func neverSucceeds(route api.RouteName) bool {
	return slices.Contains([]string{"resetLeaseCountQuota", "stepDown", "promoteCluster", "removeSecondary"}, route.ID())
}

func startShowroom(t *testing.T) *showroom {
	t.Parallel()
	node := apitest.Start(t, func(c *api.Config) { c.Reload = func(context.Context) error { return nil } })
	s := &showroom{admin: rootOf(t, node)}
	testutil.Eventually(t, "the cluster has its feature level", func() bool { return policy.LevelOf(node.Cluster.View().State) == feature.Current })
	s.furnish()
	return s
}

// furnish undoes what an example has changed.
func (s *showroom) furnish() {
	s.Helper()
	s.delete("sys/auth-providers/x").is(204) // an example changes its type
	s.put("sys/apply", showroomPolicy).is(200)
	s.put("sys/backends/x/enable", `{"server":"127.0.0.1:1"}`).is(204)
	s.put("sys/backends/x/weight", `{"server":"127.0.0.1:1","weight":2}`).is(204)
	s.leaseID = s.put("sys/keys", `{"user":"x"}`).is(200).field("lease_id")
	made := s.put("auth/token/create", `{"meta":{"a":"b"}}`).is(200)
	s.token = made.field("auth.client_token")
	s.accessor = made.field("auth.accessor")
}

// example is a call that has not been made yet.
type example struct {
	caller             admin
	method, path, body string
	query              url.Values
}

func (s *showroom) example(route api.RouteName) example {
	s.Helper()
	e := example{caller: s.admin, method: route.Method, query: url.Values{}}
	e.path = strings.NewReplacer("{lease_id...}", s.leaseID, "{profile}", "goroutine", "{key}", "192.0.2.1").Replace(route.Path)
	if before, after, found := strings.Cut(e.path, "{revision}"); found {
		e.path = before + s.get("sys/history").is(200).field("data.current_revision") + after
	}
	e.path = pathParameter.ReplaceAllString(e.path, "x")
	e.body = strings.NewReplacer("$lease", s.leaseID, "$token", s.token, "$accessor", s.accessor).Replace(exampleBodies[route.ID()])
	maps.Copy(e.query, exampleQueries[route.ID()])
	switch route.ID() {
	case "revokeOwnToken":
		e.caller = s.as(s.token)
	case "readRateLimitQuotaReport":
		s.put("sys/quotas/rate-limit/billed", `{"rate":5,"period":"month","path":"billed"}`).is(204)
		e.path = strings.Replace(e.path, "/x/", "/billed/", 1)
	case "enableServer":
		s.put("sys/backends/x/drain", e.body).is(204)
	case "restoreSnapshot", "forceRestoreSnapshot":
		e.body = s.call(http.MethodGet, "sys/storage/raft/snapshot", "").is(200).body
	}
	if route.Method == "LIST" && !slices.Contains([]string{"listKeys", "listTokens"}, route.ID()) {
		e.query.Set("detailed", "true")
	}
	return e
}

// send makes the call, with further query arguments such as "dry_run=true".
func (e example) send(arguments ...string) response {
	e.caller.Helper()
	return e.caller.call(e.method, e.path+"?"+strings.Join(append(arguments, e.query.Encode()), "&"), e.body)
}

func (e example) with(header, value string) example {
	e.caller = e.caller.with(header, value)
	return e
}

// version grows with every change to the policy, including its keys and tokens.
func (a admin) version() uint64 { return a.node.Cluster.View().State.Version() }
