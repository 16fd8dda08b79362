package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
)

// Policy flows from a primary cluster to its secondaries. The secondary always dials, on the primary's peer port.
//
//	secondary                                      any node of the primary
//	  every node  -- "position", twice a second -->  Read; answers with its epoch and sequence
//	  the leader  -- "pull", with its stamp ------>  waits for a change, for up to pullWait
//	              <- a Delta, or the whole policy --'
//	              commits that to its own log, as one write
//	  any node    -- "write" --------------------->  Write
//	              waits until it and its peers have applied the primary's sequence of then
//
// The primary keeps no log for its secondaries, only a few states. A secondary whose state is not among them gets the
// whole policy, and writes what differs from its own. So no gap is too long, and nothing grows while a secondary is away.
//
// The cluster's role is in its policy.State, and the config only says whom to ask. A secondary therefore stays one
// until it is promoted, and a promoted one stays the primary until a cluster with a later epoch answers it.

// ReplicationConfig makes a node's cluster a primary or a secondary.
type ReplicationConfig struct {
	// Name is this cluster's.
	Name string
	// Keys are the replication keys, the preferred one first.
	Keys []string
	// Primary has the peer addresses at which to look for the primary. It is empty on the first primary.
	Primary []string
}

// ErrNoPrimary means that a secondary could not pass a change to its primary, so that nothing was changed.
var ErrNoPrimary = errors.New("this cluster is a secondary, and cannot reach its primary")

// replicationCalls are the calls that a secondary makes to its primary. As in peerCalls, the names of the calls and
// of their fields are the protocol.
type replicationCalls struct {
	position peer.Method[greeting, primaryPosition]
	pull     peer.Method[pullRequest, pullReply]
	write    peer.Method[forwardedWrite, forwardedReply]
}

// greeting is what a cluster says about itself in every call.
type greeting struct {
	Name, ClusterID string
	Level           feature.Level
	// IsPrimary says that the caller was promoted, and only asks whether a later primary has superseded it.
	IsPrimary bool
	Primary   policy.Primary
	Sequence  uint64
}

// primaryPosition is how far a primary's policy has come.
type primaryPosition struct {
	Primary  policy.Primary
	Sequence uint64
}

func positionOf(state *policy.State) primaryPosition {
	r := policy.ReplicationOf(state)
	return primaryPosition{r.Primary, r.Sequence}
}

// reachedBy reports whether a cluster has all that the primary had at p.
func (p primaryPosition) reachedBy(r policy.Replication) bool {
	return r.Primary == p.Primary && r.Sequence >= p.Sequence
}

type pullRequest struct {
	From greeting
	// Stamp names the state that the secondary has. If it is empty, the whole policy is sent.
	Stamp string
}

type pullReply struct {
	// Delta is a policy.Delta, compressed. It is empty if nothing has changed.
	Delta []byte
}

type forwardedWrite struct {
	From    greeting
	Command []byte
}

type forwardedReply struct {
	Result   []byte // a policy.Result, as JSON
	Position primaryPosition
}

func (n *Node) serveReplication() []peer.Call {
	// An error travels as its index in this list, so add new ones at the end.
	rpc := peer.NewRPC(n.network, peer.Replication, n.level, ErrNoQuorum, ErrInvalid)
	n.calls.primary = replicationCalls{
		position: peer.Register(rpc, "primary-position", policy.ReplicationLevel, n.servePrimaryPosition),
		pull:     peer.Register(rpc, "primary-pull", policy.ReplicationLevel, n.servePull),
		write:    peer.Register(rpc, "primary-write", policy.ReplicationLevel, n.serveForwardedWrite),
	}
	n.workers.Go(rpc.Serve)
	return rpc.Calls()
}

func (n *Node) replication() policy.Replication { return policy.ReplicationOf(n.View().State) }

// primaryAddresses is empty on a node that is not configured to follow.
func (n *Node) primaryAddresses() []string {
	if n.config.Replication == nil {
		return nil
	}
	return n.config.Replication.Primary
}

// follows reports whether the cluster is a secondary, or is to become one as soon as it reaches its primary.
func (n *Node) follows(r policy.Replication) bool {
	return r.Secondary || (len(n.primaryAddresses()) > 0 && !r.Promoted)
}

func (n *Node) greeting() greeting {
	r := n.replication()
	return greeting{
		Name: n.config.Replication.Name, ClusterID: n.network.Self().ClusterID, Level: n.level(),
		IsPrimary: !n.follows(r), Primary: r.Primary, Sequence: r.Sequence,
	}
}

// changeReplication writes to this cluster's own log. A rejection is an ErrInvalid.
func (n *Node) changeReplication(ctx context.Context, change policy.ReplicationChange) error {
	result, err := n.writeHere(ctx, policy.Command{Replication: &change})
	if err == nil && result.Err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, result.Err)
	}
	return err
}

// recordName stores the configured name in the policy, which makes a cluster that follows no other a primary.
func (n *Node) recordName(ctx context.Context) error {
	config := n.config.Replication
	r := n.replication()
	if config == nil || r.Cluster == config.Name || (r.Cluster == "" && n.follows(r)) || n.level() < policy.ReplicationLevel {
		return nil
	}
	return n.changeReplication(ctx, policy.ReplicationChange{Name: &policy.Primary{Name: config.Name, ID: rand.Text()}})
}

// recordFirstName is recordName before the first policy, since the name decides the cluster's share of its quotas.
func (n *Node) recordFirstName(ctx context.Context) error {
	if n.config.Replication == nil {
		return nil
	}
	// A new cluster may be about to raise its level. One with older members takes its name later.
	if err := n.checkLevel(ctx, feature.Need{Level: policy.ReplicationLevel}); err != nil && !errors.As(err, new(*feature.Error)) {
		return err
	}
	return n.recordName(ctx)
}

const replicationInterval = 250 * time.Millisecond

// maintainReplication keeps the cluster's name, the node's health checks and its kept states up to date.
func (n *Node) maintainReplication() {
	var checks replicationChecks
	for ctxtime.Sleep(n.running, replicationInterval) {
		if _, err := n.ownLeadership(); err == nil && n.isReady() {
			if err := n.recordName(n.running); err != nil {
				n.logger.Debug("could not record the cluster's name; trying again", "error", err)
			}
		}
		n.served.forgetOld(time.Now())
		if n.config.Replication != nil || n.replication().Cluster != "" {
			n.checkReplication(&checks)
		}
	}
}

// Promote makes this cluster the primary, at an epoch above any that this node knows of.
// With force, a cluster that is already a primary takes a new epoch too.
func (n *Node) Promote(ctx context.Context, force bool) error {
	promotion := policy.Promotion{ID: rand.Text(), Above: n.link.highestEpoch(), Force: force}
	if err := n.changeReplication(ctx, policy.ReplicationChange{Promote: &promotion}); err != nil {
		return err
	}
	n.logger.Warn("this cluster was promoted to primary", "epoch", n.replication().Primary.Epoch)
	return nil
}

// RemoveSecondary makes the primary forget a secondary, whose feature level then no longer counts.
// A secondary that is running is recorded again.
func (n *Node) RemoveSecondary(ctx context.Context, name string) error {
	view, err := n.Read(ctx)
	if err != nil {
		return err
	}
	if _, found := policy.ReplicationOf(view.State).Secondaries[name]; !found {
		return fmt.Errorf("%w: this cluster has no secondary called %.80q", ErrInvalid, name)
	}
	return n.changeReplication(ctx, policy.ReplicationChange{Secondary: &policy.SecondaryLevel{Name: name}})
}

// secondariesBelow names the secondaries that do not have a feature level yet.
func (n *Node) secondariesBelow(level feature.Level) (names []string) {
	for name, own := range n.replication().Secondaries {
		if own < level {
			names = append(names, fmt.Sprintf("the secondary cluster %s (level %d)", name, own))
		}
	}
	slices.Sort(names)
	return names
}
