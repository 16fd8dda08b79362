// Package cluster makes a process one node of an authd cluster. It replicates
// the policy and the ledger through Raft, finds and admits members, and
// carries the limiter's messages to the leader.
package cluster

import (
	"cmp"
	"context"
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
)

// Node is one member of a cluster. Its methods work on any member, leading or
// not, and from any goroutine.
type Node struct {
	config    Config
	logger    hclog.Logger
	network   *peer.Network
	store     *store.Store
	machine   *fsm.Machine
	transport *transport.Transport
	raft      *raft.Raft
	calls     peerCalls

	leadership atomic.Pointer[leadership]
	// leaderMu is shared by the writes in progress on a leader, and taken whole
	// to open the ledger, to hand over and to restore.
	leaderMu sync.RWMutex
	// membershipMu makes each change of members one step with its checks.
	membershipMu sync.Mutex
	// restoring keeps checkpoints of the old balances out of the log.
	restoring      atomic.Bool
	bootstrapVote  bootstrapVote
	gatherHandlers gatherHandlers

	ready     chan struct{}
	failed    chan error
	failure   atomic.Pointer[error]
	running   context.Context
	stop      context.CancelFunc
	workers   sync.WaitGroup
	closeOnce sync.Once
}

// Open starts a node. It returns before the node has a cluster: see Ready.
func Open(config Config) (*Node, error) {
	if err := config.validateAndSetDefaults(); err != nil {
		return nil, err
	}
	n := &Node{config: config, logger: config.Logger, ready: make(chan struct{}), failed: make(chan error, 1)}
	n.running, n.stop = context.WithCancel(context.Background())
	n.leadership.Store(newLeadership(n.running, "", 0))
	if err := n.start(); err != nil {
		n.stop()
		return nil, errors.Join(err, n.closeResources())
	}
	config.Limiter.Start(limiterCluster{n})
	n.serveCalls()
	for _, work := range []func(){n.trackLeadership, n.watchLeaderTimeout, n.maintainMembership, n.catchUp, n.compact, n.serveLedger} {
		n.workers.Go(work)
	}
	return n, nil
}

func (n *Node) start() (err error) {
	raftLogger := logdedup.Library(n.logger.Named("raft"))
	// The folder comes first: that it is in use says more than that the port is.
	if n.config.InMemory {
		n.store = store.InMemory()
	} else {
		n.store, err = store.Open(store.Options{Dir: n.config.DataDir, NodeID: n.config.NodeID, Logger: raftLogger, OnFailure: n.fail})
		if err != nil {
			return err
		}
	}
	if err := n.listen(); err != nil {
		return err
	}
	n.machine = fsm.New(n.config.Limiter, n.config.OnView, n.fail)
	n.transport = transport.New(n.network, n.logger, raftLogger)
	n.raft, err = raft.NewRaft(n.config.raftConfig(raftLogger), n.machine, n.store.Logs, n.store.Stable, n.store.Snapshots, n.transport)
	if failure := n.failure.Load(); failure != nil {
		return *failure
	}
	if err != nil {
		return err
	}
	n.transport.Attach(n.raft)
	return n.startIfSoleVoter()
}

func (n *Node) listen() error {
	clusterID, err := n.store.ClusterID()
	if err != nil {
		return err
	}
	self := peer.Identity{NodeID: n.config.NodeID, ClusterID: clusterID, Address: n.config.Advertise, APIAddress: n.config.APIAddress}
	if n.config.standalone() {
		self.Address = self.NodeID // Raft wants every member to have one
	}
	n.network, err = peer.Listen(peer.Config{
		Self:   self,
		Bind:   n.config.Address,
		Keys:   append([]string{n.config.Key}, n.config.PreviousKeys...),
		Logger: n.logger,
	})
	return err
}

// startIfSoleVoter spares a node that needs nobody's vote the wait for an election.
func (n *Node) startIfSoleVoter() error {
	members := n.members()
	switch {
	case n.config.standalone() && len(members) == 0:
		return n.bootstrap()
	case n.config.standalone() && len(members) > 1:
		return fmt.Errorf("data_dir %s belongs to a cluster of %d nodes: put the cluster block back, or run `authd operator raft recover` to go on alone",
			n.config.DataDir, len(members))
	case len(members.voters()) == 1 && members.isVoter(n.config.NodeID):
		n.checkLeaderTimeoutNow()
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

func (n *Node) fail(cause error) {
	if n.network != nil {
		n.network.Close()
	}
	if n.failure.CompareAndSwap(nil, &cause) {
		n.stop()
		n.failed <- cause
	}
}

// Close settles with the ledger, hands over leadership and stops the node. The
// context bounds the first two.
func (n *Node) Close(ctx context.Context) (err error) {
	n.closeOnce.Do(func() {
		ctx, cancel := n.withTimeout(ctx, callTimeout)
		defer cancel()
		if n.running.Err() == nil {
			n.config.Limiter.Drain(ctx)
			n.prepareShutdown(ctx)
		}
		n.stop()
		err = n.closeResources()
	})
	return err
}

// closeResources undoes start, however far that came.
func (n *Node) closeResources() (err error) {
	if n.network != nil {
		n.network.Close()
	}
	if n.transport != nil {
		err = n.transport.Close()
	}
	if n.raft != nil {
		err = errors.Join(err, n.raft.Shutdown().Error())
	}
	n.workers.Wait()
	if n.store != nil {
		err = errors.Join(err, n.store.Close())
	}
	return err
}

// withTimeout ends a context after a timeout, or when the node stops.
func (n *Node) withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return withLinkedTimeout(ctx, n.running, timeout)
}

func withLinkedTimeout(ctx, linked context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	detach := context.AfterFunc(linked, cancel)
	return ctx, func() { detach(); cancel() }
}

// waitFuture waits for a future. Some are never resolved once Raft shuts down.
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
