package api_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (r response) etag() string {
	r.Helper()
	if r.header.Get("ETag") == "" {
		r.Fatalf("%s: no ETag in the answer %d %s", r.call, r.status, r.body)
	}
	return r.header.Get("ETag")
}

func (a admin) ifMatch(etag string) admin { return a.with("If-Match", etag) }

func TestNoWriteIgnoresAStaleETag(t *testing.T) {
	s := startShowroom(t)
	for _, route := range api.RouteNames() {
		call := s.example(route)
		before := s.version()
		switch {
		case route.Changes() && route.IsVersioned():
			call.with("If-Match", `"999999"`).send().is(412, "has changed since it was read", "nothing was changed")
			call.with("If-None-Match", "*").send().is(412, "already exists")
		case route.Changes():
			call.with("If-Match", `"999999"`).send().is(400, "nothing was done")
		case route.IsVersioned():
			call.send().is(200).etag()
		}
		if s.version() != before {
			t.Fatalf("%s %s changed the policy", route.Method, route.Path)
		}
	}
}

func TestAnETagIsAVersion(t *testing.T) {
	a := start(t)
	const user = "sys/users/ann"
	a.ifMatch("*").put(user, "").is(412, `user \"ann\" does not exist`)
	first := a.with("If-None-Match", "*").put(user, `{"tokens":["a"]}`).is(204).etag()
	a.put("sys/users/bob", "").is(204)
	testutil.Equal(t, "the ETag of a read", a.get(user).etag(), first)
	testutil.Equal(t, "the ETag of a write that changes nothing", a.ifMatch(first).put(user, `{"tokens":["a"]}`).is(204).etag(), first)

	// A digest would be the same again when the content is.
	second := a.ifMatch(`"0", `+first).patch(user, `{"tokens":["b"]}`).is(204).etag()
	third := a.ifMatch(second).put(user, `{"tokens":["a"]}`).is(204).etag()
	a.ifMatch(first).delete(user).is(412, "its ETag is "+strings.ReplaceAll(third, `"`, `\"`))
	a.ifMatch("W/" + third).delete(user).is(412)
	a.with("If-None-Match", third).delete(user).is(412)
	for _, malformed := range []string{"", strings.Trim(third, `"`), `"1" "2"`, `"1`, `*, "1"`} {
		a.ifMatch(malformed).delete(user).is(400, "If-Match", "with its quotes")
	}
	a.ifMatch(third).delete(user).is(204)
	a.ifMatch(third).delete(user).is(412, "does not exist")
	a.ifMatch(third).patch(user, "").is(412, "does not exist")
	a.put(user, `{"tokens":["a"]}`).is(204)
	a.ifMatch(third).delete(user).is(412)

	a.put("sys/namespaces/acme", "").is(200).etag()
	a.in("acme").ifMatch(`"1"`).delete(user).is(412, "does not exist")
}

func TestTheETagOfAReadAdmitsOneWrite(t *testing.T) {
	a := start(t)
	a.put("sys/lists/l", "").is(204)
	a.put("sys/backends/b", `{"urls":["http://127.0.0.1:1"]}`).is(204)
	a.put("sys/users/ann", "").is(204)
	lease := `{"lease_id":"` + a.put("sys/keys", `{"user":"ann"}`).field("lease_id") + `"}`
	for _, c := range []struct {
		read       response
		path, body string
	}{
		{a.get("sys/quotas/config"), "sys/quotas/config", `{"enable_rate_limit_response_headers":true}`},
		{a.get("sys/lists/l"), "sys/lists/l/add", `{"entries":["a"]}`},
		{a.get("sys/backends/b/status"), "sys/backends/b/drain", `{"server":"127.0.0.1:1"}`},
		{a.put("sys/leases/lookup", lease), "sys/leases/renew", lease},
	} {
		writer := a.ifMatch(c.read.etag())
		if got := writer.put(c.path, c.body); got.status >= 300 {
			t.Errorf("%s: got %d %s", got.call, got.status, got.body)
		}
		writer.put(c.path, c.body).is(412)
	}
}

func TestTheETagOfAnExportAdmitsOneApply(t *testing.T) {
	s := startShowroom(t)
	writer := s.ifMatch(s.get("sys/export").etag())
	s.put("sys/keys", `{"user":"x"}`).is(200)
	writer.put("sys/apply", `{"objects":{"user":[{"name":"ann"}]}}`).is(200)
	writer.put("sys/apply", `{"objects":{"user":[{"name":"bob"}]}}`).is(412, "the policy has changed")
}

func TestNoETagReturnsAfterARestore(t *testing.T) {
	s := startShowroom(t)
	const snapshot = "sys/storage/raft/snapshot"
	backup := s.get(snapshot).is(200).body
	read := s.patch(rateLimits+"x", `{"rate":2}`).is(204).etag()
	s.put(snapshot, backup).is(204)
	s.patch(rateLimits+"x", `{"rate":3}`).is(204)
	s.ifMatch(read).delete(rateLimits + "x").is(412)
}

// race makes calls at once through all the nodes, and checks that one wins and the others get the status lost.
func race(t *testing.T, nodes []*apitest.Node, lost int, call func(a admin, i int) response) []response {
	t.Helper()
	answers := make([]response, 9)
	var callers sync.WaitGroup
	var unsure atomic.Int32
	for i := range answers {
		caller := rootOf(t, nodes[i%len(nodes)])
		caller.via = retryingTransport{&unsure}
		callers.Go(func() { answers[i] = call(caller, i) })
	}
	callers.Wait()
	winners := 0
	for _, answer := range answers {
		if answer.status < http.StatusMultipleChoices {
			winners++
		} else {
			answer.is(lost)
		}
	}
	// A winner whose answer was lost with a leader loses when it tries again.
	if winners > 1 || winners+int(unsure.Load()) == 0 {
		t.Fatalf("%s: %d calls won", answers[0].call, winners)
	}
	return answers
}

// Not parallel, since the other tests' hashing would starve the nodes' heartbeats.
func TestOfRacingConditionalWritesOnlyOnePasses(t *testing.T) {
	nodes := apitest.StartCluster(t, 3)
	root := rootOf(t, nodes[0])
	root.put("sys/lists/l", "").is(204)
	for round := range 2 {
		quota := fmt.Sprint(rateLimits, round)
		write := func(a admin, rate int) response {
			return a.put(quota, fmt.Sprintf(`{"rate":%d,"path":"p%d"}`, rate, round))
		}
		race(t, nodes, 412, func(a admin, i int) response { return write(a.with("If-None-Match", "*"), 1+i) })
		etag := root.get(quota).etag()
		race(t, nodes, 412, func(a admin, i int) response { return write(a.ifMatch(etag), 100+i) })
		etag = root.get("sys/lists/l").etag()
		race(t, nodes, 412, func(a admin, i int) response {
			return a.ifMatch(etag).put("sys/lists/l/add", fmt.Sprintf(`{"entries":["%d-%d"]}`, round, i))
		})
		providers := []string{`{"type":"api_key","sources":["query:k"]}`, `{"type":"external","url":"http://127.0.0.1:1"}`}
		race(t, nodes, 412, func(a admin, i int) response {
			return a.with("If-None-Match", "*").put(fmt.Sprint("sys/auth-providers/p", round), providers[i%2])
		})
	}
}
