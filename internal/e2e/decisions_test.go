package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"
)

// startDecidingCluster starts three nodes that each have a decision listener too, and returns their addresses.
func startDecidingCluster(t testing.TB, policy string) (all nodes, addresses []string) {
	all = newCluster(t, 3, policy)
	for _, n := range all {
		address := freeAddress(t)
		n.writeConfig("decisions.hcl", fmt.Sprintf("listener \"decisions\" {\naddress = %q\nmode = \"decision\"\ntrusted_proxies = [\"127.0.0.1\"]\n}", address))
		addresses = append(addresses, address)
	}
	all.start()
	return all, addresses
}

func TestChecksAndDescriptorsAreSharedByTheCluster(t *testing.T) {
	t.Parallel()
	all, addresses := startDecidingCluster(t, `
quota "rate-limit" "exports" {
  direct      = true
  rate        = 3
  interval    = "1d"
  consistency = "strict"
}
quota "rate-limit" "shared" {
  direct   = true
  rate     = 9
  interval = "1d"
}
quota "rate-limit" "logins" {
  rate        = 10
  interval    = "1d"
  consistency = "strict"
  descriptor {
    domain  = "edge"
    entries = ["path=/login", "remote_address"]
  }
}`)
	post := func(i int, path, body string) reply {
		return send(http.MethodPost, "http://"+addresses[i%3]+path, body)
	}

	const login = `{"domain": "edge", "descriptors": [{"entries": [{"key": "path", "value": "/login"}, {"key": "remote_address", "value": "192.0.2.7"}]}]}`
	if got := atOnce(30, func(i int) reply { return post(i, "/json", login) }); !maps.Equal(got, map[int]int{200: 10, 429: 20}) {
		t.Errorf("30 calls against a limit of 10 got %v", got)
	}
	all[0].write(http.MethodPut, "quotas/rate-limit/logins/reset", `{"key": "192.0.2.7"}`)
	wantContains(t, all[1].cli("export"), `"path=/login"`)

	const check = `{"quota": "exports", "key": "customer-7", "id": "job-1"}`
	if got := atOnce(9, func(i int) reply { return post(i, "/v1/check", check) }); got[200] != 9 {
		t.Errorf("nine copies of a check got %v", got)
	}
	// The next leader knows the id too.
	leader := all.leader()
	leader.kill()
	all.leader()
	for i, n := range all {
		if n != leader {
			n.write(http.MethodPut, "namespaces/ready", "{}")
			wantContains(t, post(i, "/v1/check", check).body, `"allowed":true`, `"remaining":2`)
			wantStatus(t, 200, post(i, "/json", login))
		}
	}

	// A node with no leader looks at its share, and tells a repeat by it.
	all.leader().kill()
	last := slices.IndexFunc(all, (*node).running)
	const shared = `{"quota": "shared", "key": "customer-7", "id": "job-2"}`
	for _, body := range []string{shared, shared, `{"quota": "shared", "key": "customer-7", "cost": 0}`} {
		wantContains(t, post(last, "/v1/check", body).body, `"allowed":true`, `"remaining":2`)
	}
}
