package cluster

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/cluster/internal/store"
	"github.com/authd-proxy/authd/cluster/internal/transport"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/version"
)

// Node is one member of a cluster. Its methods work on any member, leading or
// not, and from any goroutine.
type Node struct {
	config    Config
	logger    hclog.Logger
	network   *peer.Network
	store     *store.Store
	machine   *fsm.Machine
	queue     *fsm.Queue
	transport *transport.Transport
	raft      *raft.Raft
	calls     peerCalls

	// writeTiming tells how slow the store is.
	writeTiming *store.Timing

	// leadership is the leader and term that this node last saw. It is never
	// nil. After Open, only trackLeadership stores to it.
	leadership atomic.Pointer[leadership]
	// Each write, and each read of the leader's position, holds leaderMu for
	// reading. Opening the ledger, transferring leadership and restoring a
	// snapshot hold it for writing, so that no write overlaps them.
	leaderMu sync.RWMutex
	// membershipMu is held on the leader from the checks of a membership change
	// to its commit, so that no other change makes the checks stale. It is
	// locked before leaderMu.
	membershipMu sync.Mutex
	// unrecordedExpiries is guarded by membershipMu: see expire.
	unrecordedExpiries []string
	contacts           contacts
	// rootTokenHash is nil on a node with no admin port.
	rootTokenHash atomic.Pointer[[sha256.Size]byte]
	// voterCount is nil until watchMembers has polled the members.
	voterCount atomic.Pointer[voterCount]
	// restarting is set by ExpectRestart. leaving is set once the node has begun
	// to leave, and keeps it from asking to join again.
	restarting, leaving atomic.Bool
	// closing is set as soon as Close is called.
	closing atomic.Bool
	// restoring is set while the leader restores a snapshot. Checkpoints are
	// refused meanwhile, because they hold the balances that are being replaced.
	restoring atomic.Bool
	// policyDiffers is set while this node's policy is known to differ from the cluster's.
	policyDiffers  atomic.Bool
	bootstrapVote  bootstrapVote
	gatherHandlers gatherHandlers
	clock          nodeClock
	// served matters on a primary, and link on a secondary.
	served servedStates
	link   primaryLink
	opened time.Time

	// ready is closed by catchUp, and stays closed if the quorum is lost later.
	ready chan struct{}
	// readyWithoutQuorum is closed by startWithoutQuorum.
	readyWithoutQuorum chan struct{}
	applied            appliedRecord
	// failure is the first cause given to fail.
	failure atomic.Pointer[error]
	// failed receives that cause. It has room for it, so fail never blocks.
	failed chan error
	// running is cancelled, by stop, when the node fails or is closed.
	running context.Context
	stop    context.CancelFunc
	// workers counts the goroutines that must end before the store is closed.
	workers   sync.WaitGroup
	closeOnce sync.Once
}

// Open starts a node. It returns before the node has a cluster: see Ready.
func Open(config Config) (*Node, error) {
	if err := config.validateAndSetDefaults(); err != nil {
		return nil, err
	}
	n := &Node{config: config, logger: config.Logger, ready: make(chan struct{}), failed: make(chan error, 1)}
	n.opened = time.Now()
	n.readyWithoutQuorum = make(chan struct{})
	n.running, n.stop = context.WithCancel(context.Background())
	n.leadership.Store(newLeadership(n.running, "", 0))
	if err := n.start(); err != nil {
		n.stop()
		return nil, errors.Join(err, n.closeResources())
	}
	config.Limiter.Start(limiterCluster{n})
	n.serveCalls()
	for _, work := range []func(){
		n.trackLeadership,
		n.watchLeaderTimeout,
		n.watchDisk,
		n.watchLag,
		n.maintainMembership,
		n.watchMembers,
		n.sweepMembers,
		n.excludeStoppedWhenReady,
		n.raiseLevelWhenUpgraded,
		n.catchUp,
		n.trackApplied,
		n.startWithoutQuorum,
		n.watchClock,
		n.compact,
		n.watchSnapshotFailures,
		n.encryptWhenUpgraded,
		n.compareDigests,
		n.serveLedger,
		n.deleteExpired,
		n.maintainReplication,
		n.watchPrimary,
		n.followPrimary,
	} {
		n.workers.Go(work)
	}
	return n, nil
}

func (n *Node) start() (err error) {
	raftLogger := logdedup.Library(n.logger.Named("raft"))
	// Open the data directory before the port. If another authd holds both, the
	// error about the directory is the more useful one.
	if n.config.InMemory {
		n.store = store.InMemory()
	} else {
		n.store, err = store.Open(store.Options{Dir: n.config.DataDir, NodeID: n.config.NodeID, Logger: n.logger, OnFailure: n.fail, Keys: n.config.Encryption, KeepEncryption: n.config.KeepEncryption})
		if err != nil {
			return err
		}
	}
	n.writeTiming = n.store.TimeWrites(n.config.beforeWrite)
	if err := n.listen(); err != nil {
		return err
	}
	if err := n.openAppliedRecord(); err != nil {
		return err
	}
	n.machine = fsm.New(recordingAccounts{n.config.Limiter, n}, n.onView, n.fail)
	n.machine.OnRevision = n.config.OnRevision
	n.queue = fsm.NewQueue(n.machine)
	n.transport = transport.New(n.network, n.config.multiplier(), n.logger, raftLogger)
	snapshots, err := newPruningSnapshots(n.store.Snapshots, n.store.Logs)
	if err != nil {
		return err
	}
	n.raft, err = raft.NewRaft(n.config.raftConfig(raftLogger), n.queue, n.store.Logs, n.store.Stable, snapshots, n.transport)
	if failure := n.failure.Load(); failure != nil {
		return *failure
	}
	if err != nil {
		return err
	}
	n.transport.Attach(n.raft)
	return n.startIfSoleVoter()
}

func (n *Node) onView(view *policy.View) {
	n.served.keep(view.State)
	n.config.OnView(view)
}

func (n *Node) listen() error {
	clusterID, err := n.store.ClusterID()
	if err != nil {
		return err
	}
	self := peer.Identity{NodeID: n.config.NodeID, ClusterID: clusterID, Address: n.config.Advertise, APIAddress: n.config.APIAddress}
	self.Version = version.Number()
	self.Level = n.config.level
	self.BootstrapExpect = n.config.BootstrapExpect
	if n.config.standalone() {
		self.Address = self.NodeID // Raft requires an address for every member
	}
	n.network, err = peer.Listen(peer.Config{
		Self:   self,
		Bind:   n.config.Address,
		Keys:   append([]string{n.config.Key}, n.config.PreviousKeys...),
		Logger: n.logger,

		Multiplier:      n.config.multiplier(),
		ReplicationKeys: n.config.replicationKeys(),
	})
	return err
}

// startIfSoleVoter bootstraps a new standalone node, and starts the election at
// once on a node that is the only voter. It refuses to run the data of a larger
// cluster as a standalone node.
func (n *Node) startIfSoleVoter() error {
	members := n.members()
	switch {
	case n.config.standalone() && len(members) == 0:
		return n.bootstrap()
	case n.config.standalone() && len(members) > 1:
		return fmt.Errorf("data_dir %s belongs to a cluster of %d nodes: put the cluster block back, or run `authd operator raft recover` to continue as a single node",
			n.config.DataDir, len(members))
	case len(members.voters()) == 1 && members.isVoter(n.config.NodeID):
		n.transport.CheckLeaderTimeout()
	}
	return nil
}

// Ready is closed once the node is a member and has caught up with a leader.
// Until then its policy may be stale, and must not be enforced.
func (n *Node) Ready() <-chan struct{} { return n.ready }

// Failed delivers the reason why the node cannot go on, such as a full disk, a
// newer format or its removal. The node has left the network by then, and the
// caller should Close it.
func (n *Node) Failed() <-chan error { return n.failed }

// fail stops the node for good. It closes the network first, so that the node
// acknowledges nothing after the failure.
func (n *Node) fail(cause error) {
	if n.network != nil {
		n.network.Close()
	}
	if n.failure.CompareAndSwap(nil, &cause) {
		n.stop()
		n.failed <- cause
	}
}

// Close reports the node's last spending to the ledger, transfers leadership if
// the node leads, gives up its share of each limit and, if it can be spared, its
// vote, and stops the node. The context bounds all but the last step.
func (n *Node) Close(ctx context.Context) (err error) {
	n.closeOnce.Do(func() {
		n.closing.Store(true)
		ctx, cancel := n.withTimeout(ctx, n.scaled(closeTimeout))
		defer cancel()
		if n.running.Err() == nil {
			n.config.Limiter.Drain(ctx)
			n.prepareShutdown(ctx)
			n.leave(ctx)
		}
		n.stop()
		err = n.closeResources()
	})
	return err
}

// closeResources closes whatever start has opened, even if start failed part
// way.
func (n *Node) closeResources() (err error) {
	if n.network != nil {
		n.network.Close()
	}
	if n.transport != nil {
		err = n.transport.Close()
	}
	if n.raft != nil {
		err = errors.Join(err, n.raft.Shutdown().Error())
		n.queue.Drain()
	}
	n.workers.Wait()
	if n.store != nil {
		err = errors.Join(err, n.store.Close())
	}
	return err
}

// withTimeout derives a context that also ends after timeout, or when the node
// stops.
func (n *Node) withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return withLinkedTimeout(ctx, n.running, timeout)
}

// withLinkedTimeout derives a context that also ends after timeout, or when
// linked ends.
func withLinkedTimeout(ctx, linked context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	detach := context.AfterFunc(linked, cancel)
	return ctx, func() { detach(); cancel() }
}

// waitFuture calls start and waits for its future, or until ctx ends or the node
// stops. It uses a goroutine because Raft leaves some futures unresolved when it
// shuts down.
func (n *Node) waitFuture(ctx context.Context, start func() raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- start().Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	case <-n.running.Done():
	}
	return cmp.Or(ctx.Err(), raft.ErrRaftShutdown)
}
