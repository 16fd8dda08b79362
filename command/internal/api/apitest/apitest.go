// Package apitest runs real nodes, with their admin API, inside a test's process.
package apitest

import (
	"context"
	"fmt"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/changeaudit"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/observe/top"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy"
)

// RootToken is every node's root token.
const RootToken = "test-root-token"

// Node is one running node.
type Node struct {
	// URL is the admin port's.
	URL     string
	Audit   *audit.Log
	API     *api.Server
	Cluster *cluster.Node
	Limiter *limiter.Limiter
	Proxy   *proxy.Proxy
	Metrics *metrics.Metrics
	Top     *top.Tracker
	// Stop takes the node out of its cluster at once, and leaves its admin port open.
	Stop func()
}

// Open starts a node in memory unless config has a DataDir, and waits for nothing. Each of adjust may change its API's config.
func Open(t testing.TB, config cluster.Config, adjust ...func(*api.Config)) *Node {
	t.Helper()
	port := httptest.NewUnstartedServer(nil)
	log := audit.New(config.NodeID, hclog.NewNullLogger())
	n := &Node{URL: "http://" + port.Listener.Addr().String(), Limiter: limiter.New(limiter.Config{NodeID: config.NodeID, OnAlerts: log.RecordAlerts})}
	n.Metrics = metrics.New()
	n.Top = top.New()
	n.Proxy = proxy.New(proxy.Config{Limiter: n.Limiter, Observers: []traffic.Observer{n.Metrics, n.Top}})
	config.Health = health.NewBoard(config.Logger)
	config.InMemory = config.DataDir == ""
	config.APIAddress = n.URL
	config.Limiter = n.Limiter
	changes := changeaudit.New(log, hclog.NewNullLogger())
	config.OnView = func(view *policy.View) {
		n.Proxy.Update(view)
		changes.OnView(view)
	}
	config.OnRevision = changes.OnRevision
	config.ProcessID = changes.ProcessID()
	var err error
	n.Cluster, err = cluster.Open(config)
	if err != nil {
		t.Fatal(err)
	}
	n.Cluster.Handle(top.Topic, n.Top.Answer)
	n.Proxy.Join(api.Peers(n.Cluster, testutil.Timeout))
	auditDir := t.TempDir()
	if err := log.Open(auditDir, new(encryption.Keyring), func() []byte { return n.Cluster.View().State.Salt() }); err != nil {
		t.Fatal(err)
	}
	n.Audit = log
	t.Cleanup(log.Close)
	changes.Start(auditDir)
	t.Cleanup(func() { changes.Close(context.Background()) })
	parts := api.Config{Audit: log, Cluster: n.Cluster, Limiter: n.Limiter, Proxy: n.Proxy, Metrics: n.Metrics, Health: config.Health, RootToken: RootToken}
	parts.AwaitChangeEntries = changes.Await
	for _, change := range adjust {
		change(&parts)
	}
	n.API = api.New(parts)
	port.Config.Handler = n.API
	port.Start()
	ended, end := context.WithCancel(context.Background())
	end()
	n.Stop = sync.OnceFunc(func() { _ = n.Cluster.Close(ended) })
	t.Cleanup(func() {
		_ = n.Proxy.Shutdown(ended)
		port.Close()
		n.API.Close()
		n.Stop()
		n.Limiter.Close()
	})
	return n
}

// Member returns the config of a node that looks for its cluster at peers.
func Member(id string, peers ...string) cluster.Config {
	return cluster.Config{NodeID: id, Address: "127.0.0.1:0", Key: "a key that is long enough for a test cluster", Peers: peers}
}

// Start returns a node that stands alone and is ready.
func Start(t testing.TB, adjust ...func(*api.Config)) *Node {
	t.Helper()
	n := Open(t, cluster.Config{NodeID: "n1"}, adjust...)
	n.Seed(t)
	return n
}

// StartCluster returns size voters that are ready. The first has bootstrapped the cluster.
func StartCluster(t testing.TB, size int) []*Node {
	t.Helper()
	first := Member("n1")
	first.BootstrapExpect = 1
	nodes := []*Node{Open(t, first)}
	nodes[0].Seed(t)
	for len(nodes) < size {
		nodes = append(nodes, Open(t, Member(fmt.Sprint("n", len(nodes)+1), nodes[0].Cluster.Status().LeaderAddress)))
	}
	for _, n := range nodes {
		testutil.Eventually(t, "every node votes", func() bool {
			status := n.Cluster.Status()
			return status.Ready && (status.Role == "follower" || status.IsLeader())
		})
	}
	return nodes
}

// Seed gives a new cluster an empty first policy.
func (n *Node) Seed(t testing.TB) {
	t.Helper()
	testutil.Eventually(t, "the cluster has its first policy", func() bool {
		_, _ = n.Cluster.Write(t.Context(), policy.Command{Files: &policy.FileSync{Occasion: policy.Seed, Salt: []byte("salt")}})
		return n.Cluster.Status().Ready && n.Cluster.View().State.Seeded()
	})
}
