package cluster

import (
	"cmp"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/transport"
	"github.com/authd-proxy/authd/internal/diskspace"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/timescale"
)

// Config describes one node.
type Config struct {
	NodeID  string
	DataDir string
	// InMemory keeps nothing on disk, and needs no DataDir.
	InMemory bool
	// Encryption has the keys of the data directory and of backups. It may be nil.
	Encryption *encryption.Keyring
	// KeepEncryption makes Open fail rather than rewrite the data directory under another
	// key, because the process before this one may have to open it again.
	KeepEncryption bool

	// Address is the peer port. Without one the node is standalone, and the
	// fields down to NonVoter are unused.
	Address string
	// Advertise is what other nodes dial, if that is not Address.
	Advertise string
	// Key is the cluster key, from which the peers' TLS certificates are
	// derived.
	Key string
	// PreviousKeys are older cluster keys, used with nodes that do not have Key
	// yet.
	PreviousKeys []string
	// Peers are the addresses at which to look for the cluster. This node's
	// own may be among them.
	Peers []string
	// BootstrapExpect is how many empty nodes bootstrap a cluster together. At
	// zero, this node only ever joins one.
	BootstrapExpect int
	NonVoter        bool
	// DeadServerTimeout is how long a member may be silent before this node, as
	// leader, removes it. Zero means 24 hours, or 10 minutes for a non-voter.
	DeadServerTimeout time.Duration
	// StartWithoutQuorum lets a node that finds no leader serve from the policy that it
	// last applied: see Node.ReadyWithoutQuorum.
	StartWithoutQuorum bool
	// PerformanceMultiplier, from 1 to 10, stretches the timeouts of Raft and of
	// calls between nodes. Zero means 1. Give the Limiter the same.
	PerformanceMultiplier uint8

	// Replication is nil for a cluster that is neither a primary nor a secondary.
	Replication *ReplicationConfig

	// APIAddress is this node's admin URL, for other nodes to report.
	APIAddress string
	Logger     hclog.Logger
	// Limiter is started by Open and drained by Close. The caller closes it.
	Limiter *limiter.Limiter
	// OnView is given each new policy before the write that made it is
	// acknowledged. It must not call the Node.
	OnView func(*policy.View)
	// OnRevision, if set, is given each revision that the node applies, and the policy that
	// it left, before OnView is. That includes the log's replay at a start. It must not call the Node.
	OnRevision func(*policy.Revision, *policy.State)
	// ProcessID is stored in the revisions that this node writes, so that OnRevision can tell them from all others.
	ProcessID string

	// Health is where the node reports what is wrong with it or its cluster. It may be nil.
	Health *health.Board

	// beforeWrite is set only by tests, to slow down the disk.
	beforeWrite func()
	// level is set only by tests, to make the node report an older feature level.
	level feature.Level
	// freeSpace is set only by tests, to stand in for a small disk.
	freeSpace func(dir string) (uint64, error)
	// retention is set only by tests. The zero value means the defaults.
	retention retention
	// resolver is set only by tests, in place of the system's.
	resolver hostResolver
}

// retention bounds the Raft log.
type retention struct {
	// A snapshot is due when the log has grown by maxEntries or by maxBytes
	// since the last one.
	maxEntries int64
	maxBytes   int64
	// trailing is how many entries are kept behind a snapshot, so that a
	// follower that is slightly behind does not need the snapshot.
	trailing uint64
	// maxFollowerLag is how far a live follower may be behind for a leader to
	// keep the entries that it lacks as well.
	maxFollowerLag uint64
}

// Pass each timeout through Node.scaled.
const (
	// electionTimeout is how long a follower goes without hearing from the
	// leader before it starts an election, and how long a leader goes without
	// hearing from a majority before it steps down.
	electionTimeout = transport.ElectionTimeout
	// leaderWaitTimeout is how long a call waits for an election to end.
	leaderWaitTimeout = 2500 * time.Millisecond
	// callTimeout bounds a call to a leader that is reachable but slow.
	callTimeout   = 10 * time.Second
	retryInterval = 20 * time.Millisecond
)

func (c *Config) validateAndSetDefaults() error {
	switch {
	case c.NodeID == "":
		return errors.New("node_id is required")
	case c.DataDir == "" && !c.InMemory:
		return errors.New("data_dir is required")
	case c.Limiter == nil:
		return errors.New("a node needs a limiter")
	case c.Replication != nil && (c.Replication.Name == "" || len(c.Replication.Keys) == 0):
		return errors.New("replication needs a name and a key")
	case c.BootstrapExpect < 0:
		return errors.New("cluster.bootstrap_expect cannot be negative")
	case c.PerformanceMultiplier > timescale.Max:
		return errors.New("cluster.performance_multiplier must be from 1 to 10")
	case c.Address != "" && len(c.Peers) == 0 && c.NonVoter:
		return errors.New("a non-voter needs cluster.peers to find its cluster")
	}
	if c.standalone() {
		c.Advertise = ""
		c.Peers = nil
		c.BootstrapExpect = 1
		c.NonVoter = false
	}
	if c.Logger == nil {
		c.Logger = hclog.NewNullLogger()
	}
	if c.OnView == nil {
		c.OnView = func(*policy.View) {}
	}
	if c.Encryption == nil {
		c.Encryption = new(encryption.Keyring)
	}
	if c.freeSpace == nil {
		c.freeSpace = diskspace.Free
	}
	if c.Health == nil {
		c.Health = health.NewBoard(c.Logger)
	}
	c.level = cmp.Or(c.level, feature.Current)
	if c.retention == (retention{}) {
		c.retention = retention{maxEntries: 4096, maxBytes: 16 << 20, trailing: 256, maxFollowerLag: 8192}
	}
	return nil
}

func (c *Config) replicationKeys() []string {
	if c.Replication == nil {
		return nil
	}
	return c.Replication.Keys
}

func (c *Config) standalone() bool { return c.Address == "" }

func (c *Config) multiplier() timescale.Multiplier {
	return timescale.Multiplier(c.PerformanceMultiplier)
}

// scaled stretches a timeout by the performance multiplier.
func (n *Node) scaled(timeout time.Duration) time.Duration {
	return n.config.multiplier().Scale(timeout)
}

func (c *Config) raftConfig(logger hclog.Logger) *raft.Config {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(c.NodeID)
	config.Logger = logger
	config.HeartbeatTimeout = c.multiplier().Scale(electionTimeout)
	config.ElectionTimeout = config.HeartbeatTimeout
	config.LeaderLeaseTimeout = config.HeartbeatTimeout
	// One append is in flight at a time, so this many entries in each round trip is
	// all that a distant member can take. It is the most that Raft allows.
	config.MaxAppendEntries = 1024
	config.TrailingLogs = c.retention.trailing
	config.ShutdownOnRemove = false
	config.NoLegacyTelemetry = true
	return config
}
