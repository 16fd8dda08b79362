package api_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"

	vault "github.com/hashicorp/vault/api"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/version"
)

// fields is how Vault's client takes and gives data.
type fields = map[string]any

func vaultClient(t *testing.T, node *apitest.Node) *vault.Client {
	client, err := vault.NewClient(&vault.Config{Address: node.URL, HttpClient: &http.Client{Transport: retryingTransport{}}})
	testutil.Must(t, err)
	client.SetToken(apitest.RootToken)
	return client
}

func vaultWrite(t *testing.T, client *vault.Client, path string, data fields) *vault.Secret {
	t.Helper()
	secret, err := client.Logical().Write(path, data)
	testutil.Must(t, err)
	return secret
}

func vaultDelete(t *testing.T, client *vault.Client, path string) {
	t.Helper()
	_, err := client.Logical().Delete(path)
	testutil.Must(t, err)
	wantNothing(t, client, path)
}

func wantNothing(t *testing.T, client *vault.Client, path string) {
	t.Helper()
	if secret, err := client.Logical().Read(path); secret != nil || err != nil {
		t.Fatalf("%s: got %v, %v, want nothing", path, secret, err)
	}
}

// wantFields compares as JSON, so that a number never passes for a string.
func wantFields(t *testing.T, secret *vault.Secret, want fields) {
	t.Helper()
	if secret == nil {
		t.Fatalf("got nothing, want %v", want)
	}
	for name, value := range want {
		got, _ := json.Marshal(secret.Data[name])
		if wanted, _ := json.Marshal(value); !bytes.Equal(got, wanted) {
			t.Errorf("%s is %s, want %s", name, got, wanted)
		}
	}
}

func vaultRead(t *testing.T, client *vault.Client, path string, want fields) {
	t.Helper()
	secret, err := client.Logical().Read(path)
	testutil.Must(t, err)
	wantFields(t, secret, want)
}

func vaultList(t *testing.T, client *vault.Client, path string, want ...string) {
	t.Helper()
	secret, err := client.Logical().List(path)
	testutil.Must(t, err)
	wantFields(t, secret, fields{"keys": want})
}

// Not parallel, since the other tests' hashing would starve the nodes' heartbeats.
func TestVaultsClientDrivesAFollower(t *testing.T) {
	nodes := apitest.StartCluster(t, 3)
	for _, step := range []struct {
		name string
		run  func(*testing.T, *vault.Client, []*apitest.Node)
	}{
		{"quotas", vaultQuotas}, {"namespaces", vaultNamespaces}, {"leases and tokens", vaultLeases},
		{"terraform", replayTerraform}, {"snapshots", vaultSnapshots}, {"cluster", vaultCluster},
	} {
		follower := slices.IndexFunc(nodes, func(n *apitest.Node) bool { return !n.Cluster.Status().IsLeader() })
		t.Run(step.name, func(t *testing.T) { step.run(t, vaultClient(t, nodes[follower]), nodes) })
	}
}

func vaultQuotas(t *testing.T, client *vault.Client, _ []*apitest.Node) {
	if secret, err := client.Logical().List(rateLimits); secret != nil || err != nil {
		t.Fatalf("an empty list gave %v, %v", secret, err)
	}
	vaultWrite(t, client, rateLimits+"zz", fields{"rate": "1000"})
	vaultRead(t, client, rateLimits+"zz", fields{
		"block_interval": 0, "inheritable": true, "interval": 1, "name": "zz", "path": "", "rate": 1000, "role": "", "type": "rate-limit",
		"group_by": "ip", "secondary_rate": 0,
	})
	_, err := client.Logical().JSONMergePatch(t.Context(), rateLimits+"zz", fields{"interval": "1m"})
	testutil.Must(t, err)
	vaultRead(t, client, rateLimits+"zz", fields{"rate": 1000, "interval": 60})
	vaultList(t, client, rateLimits, "zz")
	var refusal *vault.ResponseError
	if _, err := client.Logical().Write(rateLimits+"twin", fields{"rate": 1}); !errors.As(err, &refusal) || refusal.StatusCode != http.StatusBadRequest || len(refusal.Errors) != 1 {
		t.Errorf("a twin gave %v", err)
	}
	vaultDelete(t, client, rateLimits+"zz")

	const leases = "sys/quotas/lease-count/"
	vaultWrite(t, client, leases+"x", fields{"max_leases": 1000})
	vaultRead(t, client, leases+"x", fields{"max_leases": 1000, "name": "x", "path": "", "role": "", "type": "lease-count", "counter": 0})
	vaultList(t, client, leases, "x")
	vaultDelete(t, client, leases+"x")

	vaultWrite(t, client, "sys/quotas/config", fields{"rate_limit_exempt_paths": "a,b", "enable_rate_limit_audit_logging": "true"})
	vaultRead(t, client, "sys/quotas/config", fields{"rate_limit_exempt_paths": []string{"a,b"}, "enable_rate_limit_audit_logging": true})
}

func vaultNamespaces(t *testing.T, client *vault.Client, _ []*apitest.Node) {
	wantFields(t, vaultWrite(t, client, "sys/namespaces/n1", nil), fields{"path": "n1/"})
	inside := client.WithNamespace("n1")
	wantFields(t, vaultWrite(t, inside, "sys/namespaces/c", nil), fields{"path": "n1/c/"})
	vaultList(t, client, "sys/namespaces", "n1/")
	vaultList(t, inside, "sys/namespaces", "c/")
	vaultWrite(t, inside, rateLimits+"tenant", fields{"rate": 2, "inheritable": true})
	vaultRead(t, client, rateLimits+"tenant", fields{"path": "n1/", "inheritable": true})
	vaultDelete(t, inside, "sys/namespaces/c")
	vaultDelete(t, client, "sys/namespaces/n1")
	wantNothing(t, client, rateLimits+"tenant")
}

func vaultLeases(t *testing.T, client *vault.Client, _ []*apitest.Node) {
	vaultWrite(t, client, "sys/users/alice", nil)
	key := vaultWrite(t, client, "sys/keys", fields{"user": "alice", "ttl": "1h"})
	renewed, err := client.Sys().Renew(key.LeaseID, 7200)
	testutil.Must(t, err)
	if key.LeaseDuration != 3600 || renewed.LeaseDuration != 7200 || renewed.LeaseID != key.LeaseID {
		t.Errorf("issued %+v, renewed %+v", key, renewed)
	}
	lease, err := client.Sys().Lookup(key.LeaseID)
	testutil.Must(t, err)
	wantFields(t, lease, fields{"id": key.LeaseID})
	testutil.Must(t, client.Sys().Revoke(key.LeaseID))
	if _, err := client.Sys().Lookup(key.LeaseID); err == nil {
		t.Error("a revoked lease was found")
	}

	token, err := client.Auth().Token().Create(&vault.TokenCreateRequest{Policies: []string{"key-admin"}, TTL: "1h"})
	testutil.Must(t, err)
	testutil.Must(t, client.Auth().Token().RevokeTree(token.Auth.ClientToken))
	client.SetToken(token.Auth.ClientToken)
	if _, err := client.Auth().Token().LookupSelf(); err == nil {
		t.Error("a revoked token works")
	}
}

func vaultSnapshots(t *testing.T, client *vault.Client, nodes []*apitest.Node) {
	vaultWrite(t, client, rateLimits+"kept", fields{"rate": 5})
	var snapshot bytes.Buffer
	testutil.Must(t, client.Sys().RaftSnapshot(&snapshot))
	for _, force := range []bool{false, true} {
		vaultDelete(t, client, rateLimits+"kept")
		testutil.Must(t, client.Sys().RaftSnapshotRestore(bytes.NewReader(snapshot.Bytes()), force))
		for _, node := range nodes {
			vaultRead(t, vaultClient(t, node), rateLimits+"kept", fields{"rate": 5})
		}
	}
}

func vaultCluster(t *testing.T, client *vault.Client, nodes []*apitest.Node) {
	var before *vault.LeaderResponse
	testutil.Eventually(t, "health and leader name the node that leads", func() bool {
		health, err := client.Sys().Health()
		testutil.Must(t, err)
		before, err = client.Sys().Leader()
		testutil.Must(t, err)
		if !health.Initialized || health.Sealed || health.ClusterID == "" || health.ServerTimeUTC == 0 || !before.HAEnabled {
			t.Fatalf("health: %+v, leader: %+v", health, before)
		}
		leader := slices.IndexFunc(nodes, func(n *apitest.Node) bool { return n.URL == before.LeaderAddress })
		return leader >= 0 && nodes[leader].Cluster.Status().IsLeader() && health.Standby != before.IsSelf && before.IsSelf == (before.LeaderAddress == client.Address())
	})
	testutil.Must(t, client.Sys().StepDown())
	testutil.Eventually(t, "another node leads", func() bool {
		after, err := client.Sys().Leader()
		return err == nil && after.LeaderAddress != "" && after.LeaderAddress != before.LeaderAddress
	})

	wantMembers := func(want int) {
		testutil.Eventually(t, fmt.Sprint(want, " voters are listed, one as the leader"), func() bool {
			secret, err := client.Logical().Read("sys/storage/raft/configuration")
			testutil.Must(t, err)
			servers := secret.Data["config"].(fields)["servers"].([]any)
			leaders := 0
			for _, server := range servers {
				if s := server.(fields); s["voter"] != true || s["address"] == "" || s["protocol_version"] != "3" {
					t.Fatalf("member: %v", s)
				} else if s["leader"] == true {
					leaders++
				}
			}
			return len(servers) == want && leaders == 1
		})
	}
	wantMembers(3)
	other := slices.IndexFunc(nodes, func(n *apitest.Node) bool { return n.URL != client.Address() })
	for range 2 {
		vaultWrite(t, client, "sys/storage/raft/remove-peer", fields{"server_id": fmt.Sprint("n", other+1), "dr_operation_token": ""})
	}
	wantMembers(2)
}

// replayTerraform makes the calls of Terraform's Vault provider. A plan shows
// no change when each field that it sent reads back the same.
func replayTerraform(t *testing.T, client *vault.Client, nodes []*apitest.Node) {
	self, err := client.Auth().Token().LookupSelf()
	testutil.Must(t, err)
	wantFields(t, self, fields{"policies": []string{"root"}, "ttl": 0})
	child, err := client.Auth().Token().Create(&vault.TokenCreateRequest{DisplayName: "terraform", TTL: "1200s", ExplicitMaxTTL: "1200s", Renewable: new(false)})
	testutil.Must(t, err)
	client.SetToken(child.Auth.ClientToken)
	seal, err := client.Sys().SealStatus()
	testutil.Must(t, err)
	if seal.Version != "1.20.0" || seal.Sealed || child.Auth.LeaseDuration != 1200 {
		t.Fatalf("seal-status: %+v, token: %+v", seal, child.Auth)
	}
	rootOf(t, nodes[0]).get("sys/seal-status").is(200, `"authd_version":"`+version.Number()+`"`)

	apply := func(path string, sent, computed fields) {
		t.Helper()
		vaultWrite(t, client, path, sent)
		for _, node := range nodes {
			refresher := vaultClient(t, node)
			refresher.SetToken(client.Token())
			vaultRead(t, refresher, path, sent)
			vaultRead(t, refresher, path, computed)
		}
	}
	apply("sys/namespaces/team", fields{"custom_metadata": fields{"owner": "a"}}, fields{"path": "team/"})
	const rate, leases, config = rateLimits + "tf", "sys/quotas/lease-count/tf", "sys/quotas/config"
	apply(rate, fields{"path": "", "rate": 897.3}, fields{"interval": 1, "block_interval": 0, "role": "", "group_by": "ip", "secondary_rate": 0})
	apply(rate, fields{"path": "kv/", "rate": 10, "interval": 60, "block_interval": 120, "role": "gold"}, fields{"inheritable": false})
	apply(rate, fields{"path": "kv/", "rate": 10, "interval": 60}, fields{"block_interval": 0, "role": ""})
	apply(rate, fields{"path": "team/", "rate": 10, "inheritable": true, "group_by": "entity_then_ip", "secondary_rate": 2.5}, nil)
	apply(rate, fields{"path": "kv/a/*", "rate": 10, "group_by": "none"}, fields{"secondary_rate": 0})
	apply(leases, fields{"path": "team/", "max_leases": 100, "inheritable": true}, fields{"role": ""})
	apply(config, fields{"enable_rate_limit_response_headers": true, "rate_limit_exempt_paths": []string{"sys/health", "/open/*"}}, nil)

	vaultDelete(t, client, rate)
	vaultDelete(t, client, leases)
	apply(config, fields{
		"rate_limit_exempt_paths": []string{}, "absolute_rate_limit_exempt_paths": []string{},
		"enable_rate_limit_response_headers": false, "enable_rate_limit_audit_logging": false,
	}, nil)
	vaultDelete(t, client, "sys/namespaces/team")
}
