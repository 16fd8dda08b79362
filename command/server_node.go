package command

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/changeaudit"
	"github.com/authd-proxy/authd/command/internal/envoy"
	"github.com/authd-proxy/authd/command/internal/filesync"
	"github.com/authd-proxy/authd/command/internal/handover"
	"github.com/authd-proxy/authd/command/internal/tracing"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/accesslog"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/observe/top"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/version"
	"github.com/authd-proxy/authd/proxy"
)

// stickTableTimeout is how long a node waits for the others to say which server a client has.
const stickTableTimeout = 250 * time.Millisecond

// node wires the parts of a running server together. A part is nil until it has started.
type node struct {
	load     func() (*config.Files, error)
	inMemory bool
	// tempDir holds the audit spools of a node in memory, which has no data directory.
	tempDir   string
	onReady   func()
	inherited inheritance
	// released is set once releaseResources has run. Only the proxy and the logs are then open.
	released bool

	id      string
	logger  hclog.Logger
	health  *health.Board
	keys    *encryption.Keyring
	limiter *limiter.Limiter
	proxy   *proxy.Proxy
	cluster *cluster.Node
	audit   *audit.Log
	changes *changeaudit.Recorder
	access  *accesslog.Log
	tracer  *tracing.Tracer
	metrics *metrics.Metrics
	api     *api.Server
	admin   *adminPort

	// startSettings is the settings that the node started with. A reload never changes it.
	startSettings settings.Node
	// files is the config that was last loaded successfully.
	files atomic.Pointer[config.Files]
	// reloaded tells followFiles that reload_interval may have changed.
	reloaded chan struct{}
	// These describe what the open logs and the tracer present to their destinations.
	auditCertificates, accessLogCertificates, tracingCertificates atomic.Pointer[[]certexpiry.Certificate]
	// certificatesChanged wakes watchCertificates.
	certificatesChanged chan struct{}
	// ready is set once the node serves, and synced once it has caught up and synced its files.
	// Only with start_without_quorum is ready the earlier. Neither is ever cleared.
	ready, synced atomic.Bool
	// stopping is set when shutdown begins, and makes the health check fail.
	stopping atomic.Bool

	// reloadMu lets one reload run at a time, and keeps the audit and access logs from
	// being closed during one. It guards the fields below it.
	reloadMu sync.Mutex
	syncer   *filesync.Syncer
	// lastReloadError is the last error that was logged. Polling does not log the same error again.
	lastReloadError string
}

func newNode(load func() (*config.Files, error), sockets *handover.Inherited) *node {
	return &node{load: load, inherited: newInheritance(sockets), reloaded: make(chan struct{}, 1), certificatesChanged: make(chan struct{}, 1)}
}

func (n *node) start(logs io.Writer) (err error) {
	files := n.files.Load()
	if files == nil {
		if files, err = n.load(); err != nil {
			return err
		}
	}
	n.files.Store(files)
	n.startSettings = files.Settings
	s := &n.startSettings
	n.id, err = nodeID(s)
	if err != nil {
		return err
	}
	n.logger = hclog.New(&hclog.LoggerOptions{Output: logs, Level: logLevel(s), JSONFormat: s.LogFormat == "json"})
	n.logger.Info("starting", "node_id", n.id, "version", version.Number())
	if err := n.checkFirstPolicy(files); err != nil {
		return err
	}

	n.keys, err = n.newKeyring()
	if err != nil {
		return err
	}
	n.health = health.NewBoard(n.logger.Named("health"))
	n.access = accesslog.New(n.logger.Named("access_log"))
	if err := n.openAccessLog(); err != nil {
		return err
	}
	if err := n.startTracing(); err != nil {
		return err
	}
	n.audit = audit.New(n.id, n.logger.Named("audit"))
	n.audit.ReportTo(n.health)
	n.changes = changeaudit.New(n.audit, n.logger.Named("audit"))
	n.limiter = limiter.New(limiter.Config{NodeID: n.id, MaxKeys: int(s.MaxKeys), Logger: n.logger.Named("limiter"), Multiplier: s.Cluster.Multiplier(), Paced: true, OnAlerts: n.audit.RecordAlerts})
	n.metrics = metrics.New()
	n.metrics.WatchAccessLog(n.access)
	n.metrics.WatchTracing(n.tracer.Counts)
	callers := top.New()
	n.proxy = proxy.New(proxy.Config{
		Limiter:               n.limiter,
		Logger:                n.logger.Named("proxy"),
		Ready:                 n.mayServe,
		Envoy:                 envoy.New(envoy.Config{Ready: func() bool { return n.mayServe() && n.audit.Refusing() == "" }, Stopping: n.stopping.Load}),
		AuditFull:             func() bool { return n.audit.Refusing() != "" },
		Observers:             []traffic.Observer{n.metrics, callers, n.audit, n.access},
		Tracer:                n.tracer,
		MaxConcurrentRequests: int(s.MaxConcurrentRequests),
		FastLane:              s.UsesFastLane(),
		Inherited:             n.inherited.Take,
		Hold:                  n.inherited.hold,
		Write:                 func(ctx context.Context, c policy.Command) (policy.Result, error) { return n.cluster.Write(ctx, c) },
	})
	// If another authd is running, both the admin port and the data directory are taken.
	// The cluster's error about the directory is the more helpful, so it is reported first.
	var adminErr error
	n.admin, adminErr = listenAdmin(s.Admin, n.inherited.Inherited, n.logger)
	if err := n.awaitTurn(adminErr); err != nil {
		return err
	}
	n.cluster, err = cluster.Open(n.clusterConfig())
	if err != nil || adminErr != nil {
		return cmp.Or(err, adminErr)
	}
	// This is not left to the API, since a node without an admin block must answer too.
	n.cluster.Handle(top.Topic, callers.Answer)
	n.proxy.Join(api.Peers(n.cluster, s.Cluster.Multiplier().Scale(stickTableTimeout)))
	if err := n.openAudit(); err != nil {
		return err
	}
	n.syncer, err = filesync.New(syncedCluster{n.cluster}, string(s.DataDir), n.keys, n.logger.Named("config"))
	if err != nil {
		return err
	}
	if err := n.proxy.Listen(s.Listeners); err != nil {
		return err
	}
	n.metrics.WatchCertificates(n.certificates)
	n.startAPI()
	return n.announce()
}

func (n *node) mayServe() bool { return n.ready.Load() && n.health.MayServe() }

func (n *node) startAPI() {
	if n.admin == nil {
		n.logger.Warn("there is no admin block, so this node serves no API")
		api.ShareActivity(n.cluster, n.limiter)
		return
	}
	n.api = api.New(api.Config{
		Cluster:   n.cluster,
		Limiter:   n.limiter,
		Proxy:     n.proxy,
		Audit:     n.audit,
		Metrics:   n.metrics,
		Health:    n.health,
		RootToken: string(n.startSettings.Admin.RootToken),
		Reload:    n.reload,
		Ready:     func() bool { return n.ready.Load() && !n.stopping.Load() },
		Logger:    n.logger.Named("api"),

		AwaitChangeEntries: n.changes.Await,
	})
	n.api.OpenMetrics(n.startSettings.Admin.OpenMetrics)
	n.admin.serve(n.api, n.inherited.hold)
}

func nodeID(s *settings.Node) (string, error) {
	if s.ID != "" {
		return s.ID, nil
	}
	host, err := os.Hostname()
	if err != nil {
		return "", fmt.Errorf("node_id is not set, and the host has no name: %w", err)
	}
	return host, nil
}

func logLevel(s *settings.Node) hclog.Level {
	return hclog.LevelFromString(string(cmp.Or(s.LogLevel, "info")))
}

// checkFirstPolicy checks that the files hold a complete policy, if they may become
// a new cluster's first policy. The files of a node that joins or restarts, or of a secondary,
// are not checked, because they may refer to objects that only the cluster has.
func (n *node) checkFirstPolicy(files *config.Files) error {
	s := &files.Settings
	if (s.Cluster != nil && s.Cluster.BootstrapExpect == 0) || s.Replication.Follows() || (!n.inMemory && filesync.HasSynced(string(s.DataDir))) {
		return nil
	}
	return files.Check()
}

func (n *node) clusterConfig() cluster.Config {
	c := cluster.Config{
		NodeID:   n.id,
		DataDir:  string(n.startSettings.DataDir),
		InMemory: n.inMemory,
		Logger:   n.logger.Named("cluster"),
		Limiter:  n.limiter,
		OnView:   n.onView,
		Health:   n.health,
	}
	c.OnRevision = n.changes.OnRevision
	c.ProcessID = n.changes.ProcessID()
	c.Encryption = n.keys
	c.Replication = n.replicationConfig()
	c.KeepEncryption = n.inherited.HasPredecessor()
	if s := n.startSettings.Cluster; s != nil {
		c.Address = s.Address
		c.Advertise = s.Advertise
		c.Key = string(s.Key)
		c.Peers = s.Peers
		c.BootstrapExpect = int(s.BootstrapExpect)
		c.NonVoter = s.NonVoter
		c.DeadServerTimeout = s.DeadServerTimeout.Or(0)
		c.StartWithoutQuorum = s.StartWithoutQuorum
		c.PerformanceMultiplier = s.PerformanceMultiplier
		for _, key := range s.PreviousKeys {
			c.PreviousKeys = append(c.PreviousKeys, string(key))
		}
	}
	if n.admin != nil {
		c.APIAddress = n.admin.url(cmp.Or(c.Advertise, c.Address))
	}
	return c
}

func (n *node) onView(view *policy.View) {
	n.proxy.Update(view)
	n.changes.OnView(view)
}

type syncedCluster struct{ *cluster.Node }

// IsLeader is false on a secondary, whose first policy comes from its primary.
func (c syncedCluster) IsLeader() bool {
	return c.Status().IsLeader() && c.ReplicationStatus().Mode != "secondary"
}

// stop shuts down the parts that have started. A signal on interrupts ends the wait for requests in flight.
func (n *node) stop(interrupts <-chan os.Signal) error {
	const defaultTimeout = 30 * time.Second
	n.stopping.Store(true)
	draining, cancel := context.WithTimeout(context.Background(), n.startSettings.ShutdownTimeout.Or(defaultTimeout))
	defer cancel()
	go func() {
		select {
		case <-interrupts:
			cancel()
		case <-draining.Done():
		}
	}()
	// The node stays a member while it drains, since its requests still need the ledger.
	var handOver sync.WaitGroup
	if !n.released && n.cluster != nil && n.startSettings.Cluster != nil && n.cluster.Status().IsLeader() {
		handOver.Go(func() { _ = n.cluster.StepDown(draining) }) // Close tries again
	}
	if n.proxy != nil && n.proxy.Shutdown(draining) != nil {
		n.logger.Warn("shutdown did not wait for all requests in flight; closed their connections")
	}
	handOver.Wait()
	n.closeAccessLog()
	// This comes last, so that a slow collector does not delay leaving the cluster.
	defer n.closeTracing()
	if n.released {
		n.closeAudit()
		return nil
	}
	defer n.removePIDFile()
	return n.releaseResources(draining, n.closeAudit)
}

// releaseResources closes the admin port, the cluster and the limiter, which frees the
// data directory and the peer port for another process. ctx bounds the wait for admin calls.
func (n *node) releaseResources(ctx context.Context, freeSpools func()) (err error) {
	n.released = true
	if n.admin != nil {
		n.admin.shutdown(ctx)
	}
	if n.api != nil {
		n.api.Close()
	}
	if n.changes != nil {
		n.changes.Close(ctx)
	}
	freeSpools()
	if n.cluster != nil {
		err = errors.Join(err, n.cluster.Close(context.Background()))
	}
	if n.limiter != nil {
		n.limiter.Close()
	}
	return err
}
