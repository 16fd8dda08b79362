package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

const replicationKey = "a replication key that is long enough for the tests"

// region is one of several replicated clusters. Other regions reach its nodes only through relays.
type region struct {
	nodes
	name   string
	relays []string
}

// newRegion prepares a cluster that has its own cluster key and encryption key, and follows the regions given.
func newRegion(t testing.TB, links *relay.Network, name string, size int, policy string, primaries ...*region) *region {
	r := &region{name: name}
	var peers []string
	for i := range size {
		n := newNode(t, fmt.Sprintf("%s%d", name, i+1))
		r.nodes = append(r.nodes, n)
		r.relays = append(r.relays, fmt.Sprintf("%q", links.Listen(n.id)))
		links.Route(n.id, n.peerAddress)
		peers = append(peers, fmt.Sprintf("%q", n.peerAddress))
	}
	for _, n := range r.nodes {
		n.writeConfig("policy.hcl", policy)
		n.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nkey = %q\npeers = [%s]\nbootstrap_expect = %d\n}\nencryption { key = %q }",
			n.peerAddress, clusterKey+name, strings.Join(peers, ", "), size, "an encryption key that is long enough, of "+name))
	}
	r.follow(replicationKey, primaries...)
	return r
}

// follow writes the region's replication block.
func (r *region) follow(key string, primaries ...*region) {
	var addresses []string
	for _, primary := range primaries {
		addresses = append(addresses, primary.relays...)
	}
	text := fmt.Sprintf("replication {\nname = %q\nkey = %q\n", r.name, key)
	if len(addresses) > 0 {
		text += "primary = [" + strings.Join(addresses, ", ") + "]\n"
	}
	for _, n := range r.nodes {
		n.writeConfig("replication.hcl", text+"}")
	}
}

// writeEventually repeats a write while a busy machine or an election makes it fail with 503.
func (n *node) writeEventually(method, path, body string) (answer reply) {
	n.t.Helper()
	testutil.Eventually(n.t, n.id+" takes a write", func() bool {
		answer = n.api(method, path, body)
		return answer.status != http.StatusServiceUnavailable
	})
	if answer.status/100 != 2 {
		n.t.Fatalf("%s %s through %s: %v", method, path, n.id, answer)
	}
	return answer
}

func (n *node) awaitWarning(text string) {
	n.t.Helper()
	testutil.Eventually(n.t, n.id+" warns that "+text, func() bool { return strings.Contains(n.api(http.MethodGet, "sys/health", "").body, text) })
}

func TestASecondaryServesThePrimarysPolicy(t *testing.T) {
	t.Parallel()
	far := startBackend(t)
	near := startBackend(t)
	local := func(name string) string {
		return fmt.Sprintf("backend %q {\nlocal = true\nurls = [%q]\n}\n", name, near.url)
	}
	links := relay.New(t)
	primary := newRegion(t, links, "us", 1, fmt.Sprintf(`
backend "api" { urls = [%q] }
route "api" { backend = "api" }
user "alice" { tokens = ["alice-token"] }
quota "rate-limit" "daily" {
  user           = "alice"
  rate           = 5
  period         = "total"
  cluster_shares = { us = 0.6, eu = 0.4 }
}`, far.url))
	secondary := newRegion(t, links, "eu", 1, local("api")+`user "ignored" {}`, primary)
	us := primary.at(0)
	eu := secondary.at(0)
	for _, n := range []*node{us, eu} {
		n.writeConfig("audit.hcl", `audit "file" "log" { path = "../audit.log" }`)
	}
	nodes{us, eu}.start()

	alice := bearer("alice-token")
	wantStatuses(t, []int{200, 200, 200, 429}, us.get("/", alice...), us.get("/", alice...), us.get("/", alice...), us.get("/", alice...))
	wantStatuses(t, []int{200, 200, 429}, eu.get("/", alice...), eu.get("/", alice...), eu.get("/", alice...))
	testutil.Equal(t, "requests to each backend", fmt.Sprint(far.count("/"), near.count("/")), "3 2")
	wantStatus(t, http.StatusNotFound, us.api(http.MethodGet, "sys/users/ignored", ""))

	eu.writeEventually(http.MethodPut, "sys/users/bob", `{"tokens":["bob-token"]}`)
	wantStatuses(t, []int{200, 200}, eu.get("/", bearer("bob-token")...), us.get("/", bearer("bob-token")...))
	var issued struct {
		Data struct{ Key string }
	}
	testutil.Must(t, json.Unmarshal([]byte(eu.writeEventually(http.MethodPost, "sys/keys", `{"user":"bob"}`).body), &issued))
	wantStatuses(t, []int{200, 200}, eu.get("/", bearer(issued.Data.Key)...), us.get("/", bearer(issued.Data.Key)...))
	for _, n := range []*node{us, eu} {
		testutil.Eventually(t, n.id+" audits the change", func() bool {
			return strings.Contains(fileText(filepath.Join(n.dir, "audit.log")), "root, in cluster eu")
		})
	}
	eu.writeEventually(http.MethodPut, "sys/history/2/rollback", "")
	wantStatuses(t, []int{401, 401}, eu.get("/", bearer("bob-token")...), us.get("/", bearer(issued.Data.Key)...))

	eu.writeConfig("more.hcl", local("second")+`user "carol" {}`)
	eu.writeEventually(http.MethodPut, "sys/reload", "")
	wantStatuses(t, []int{200, 404, 200}, us.api(http.MethodGet, "sys/users/carol", ""), us.api(http.MethodGet, "sys/backends/second", ""), eu.api(http.MethodGet, "sys/backends/second", ""))
	wantContains(t, us.cli("operator", "replication", "status"), "primary", "eu")

	us.kill()
	eu.kill()
	eu.writeConfig("late.hcl", local("third")+`user "dave" {}`)
	nodes{eu}.start()
	eu.awaitWarning("cannot reach its primary")
	wantStatuses(t, []int{503, 503, 200, 404}, eu.api(http.MethodPut, "sys/users/erin", "{}"), eu.api(http.MethodDelete, "sys/users/nobody", ""),
		eu.api(http.MethodGet, "sys/backends/third", ""), eu.api(http.MethodGet, "sys/users/dave", ""))
	eu.writeEventually(http.MethodPut, "sys/backends/api/drain", fmt.Sprintf(`{"server":%q}`, strings.TrimPrefix(near.url, "http://")))
	testutil.Eventually(t, "the local change is audited", func() bool {
		return strings.Contains(fileText(filepath.Join(eu.dir, "audit.log")), `"kind":"backend_override"`)
	})
	wantContains(t, eu.scrape(), `authd_replication_mode{mode="secondary"} 1`, "authd_replication_connected 0")

	wantContains(t, eu.cli("operator", "replication", "promote"), "epoch 2")
	eu.writeEventually(http.MethodPut, "sys/reload", "")
	wantStatus(t, http.StatusOK, eu.api(http.MethodGet, "sys/users/dave", ""))
}

func TestMixedReleasesDoNotReplicate(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	links := relay.New(t)
	us := newRegion(t, links, "us", 3, `user "alice" {}`)
	eu := newRegion(t, links, "eu", 1, "", us)
	old := us.at(2)
	old.program = *firstRelease
	old.writeConfig("replication.hcl", "")
	for _, n := range us.nodes {
		n.replaceInConfig("cluster.hcl", "encryption {", "# encryption {")
	}
	us.start()
	eu.at(0).start()
	eu.at(0).awaitWarning("is at level 1; upgrade all of its members")
	eu.at(0).awaitWarning("a release that knows it")
	wantStatus(t, http.StatusServiceUnavailable, eu.at(0).get("/"))

	old.stop()
	old.program = ""
	us.follow(replicationKey)
	old.start()
	eu.at(0).awaitReady()
	wantStatus(t, http.StatusOK, eu.at(0).api(http.MethodGet, "sys/users/alice", ""))
}
