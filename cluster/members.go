package cluster

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
)

type memberList []raft.Server

// members returns the latest membership in this node's log, committed or not.
func (n *Node) members() memberList { return n.raft.GetConfiguration().Configuration().Servers }

// find returns the member with an id. If there is none, the result has only its
// ID set.
func (m memberList) find(id string) (raft.Server, bool) {
	if i := slices.IndexFunc(m, func(s raft.Server) bool { return string(s.ID) == id }); i >= 0 {
		return m[i], true
	}
	return raft.Server{ID: raft.ServerID(id)}, false
}

func (m memberList) isVoter(id string) bool {
	_, found := m.voters().find(id)
	return found
}

func (m memberList) voters() memberList {
	return slices.DeleteFunc(slices.Clone(m), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
}

func (m memberList) without(id string) memberList {
	return slices.DeleteFunc(slices.Clone(m), func(s raft.Server) bool { return string(s.ID) == id })
}

func (m memberList) target(id string) peer.Target {
	server, _ := m.find(id)
	return targetOf(server)
}

func targetOf(server raft.Server) peer.Target {
	return peer.Target{NodeID: string(server.ID), Address: string(server.Address)}
}

// memberIdentity returns what a member last said about itself, or else only its
// address from the log.
func (n *Node) memberIdentity(id string) peer.Identity {
	identity, known := n.network.Lookup(id)
	if !known {
		identity.Address = n.members().target(id).Address
	}
	if n.config.standalone() {
		identity.Address = ""
	}
	return identity
}

// Peer is one member of the cluster.
type Peer struct {
	ID         string
	Address    string // empty for a standalone node
	APIAddress string
	Voter      bool
	Leader     bool
	// Reachable says that the member answered this node.
	Reachable bool
	// Lag is how many entries a reachable member has yet to apply.
	Lag uint64
	// FailingChecks names the health checks that take a reachable member out of
	// service, separated by commas.
	FailingChecks string
	// Version is the member's release, and FeatureLevel the level that it understands, as
	// it last reported them. The first release reports neither, and counts as level 1.
	Version      string
	FeatureLevel int
	// Stopped says that the member shut down cleanly, and takes no share of a limit.
	Stopped bool
	// Term and AppliedIndex are those of a reachable member.
	Term, AppliedIndex uint64
	// LastContact is when the member last answered this node, or zero. StableSince is
	// when this node saw it become reachable, or unreachable.
	LastContact, StableSince time.Time
}

// progressReport is a member's current term and the last index that it has
// applied.
type progressReport struct {
	Term, Applied uint64
	// RootTokenDigest is described at rootTokenDigest.
	RootTokenDigest []byte `level:"2"`
	// FailingChecks is described at Peer.
	FailingChecks string `level:"2"`
}

func (n *Node) serveReport(context.Context, none) (progressReport, error) {
	return progressReport{Term: n.raft.CurrentTerm(), Applied: n.machine.Position().Index, RootTokenDigest: n.rootTokenDigest(), FailingChecks: n.failingChecks()}, nil
}

// Peers lists the members. With no quorum it lists those that this node last
// knew, which is when an operator most needs to see who answers.
func (n *Node) Peers(ctx context.Context) ([]Peer, error) {
	if n.leadership.Load().leader != "" {
		// A node that cannot catch up still lists the members.
		syncing, cancel := n.withTimeout(ctx, n.scaled(leaderWaitTimeout))
		_ = n.syncWithLeader(syncing, appliedIndex)
		cancel()
	}
	peers := n.pollMembers(ctx, n.members())
	if len(peers) == 0 {
		return nil, ErrNoQuorum
	}
	return peers, ctx.Err()
}

// pollMembers asks each member for its progress, to learn which are reachable.
func (n *Node) pollMembers(ctx context.Context, members memberList) (peers []Peer) {
	for _, p := range n.poll(ctx, members) {
		peers = append(peers, p.Peer)
	}
	return peers
}

// memberPoll is a member, with its answer or the reason why it gave none.
type memberPoll struct {
	Peer
	report progressReport
	err    error
}

func (n *Node) poll(ctx context.Context, members memberList) []memberPoll {
	ctx, cancel := n.withTimeout(ctx, n.scaled(probeTimeout))
	defer cancel()
	leader := n.leadership.Load().leader
	position := n.machine.Position()
	return concurrently(members, func(member raft.Server) memberPoll {
		answer, err := n.calls.report(ctx, targetOf(member), none{})
		id := string(member.ID)
		identity := n.memberIdentity(id)
		p := Peer{ID: id, Address: identity.Address, APIAddress: identity.APIAddress, Voter: member.Suffrage == raft.Voter, Leader: id == leader}
		p.Version = identity.Version
		p.FeatureLevel = int(identity.Level.OrFirst())
		p.Stopped = position.IsStopped(id)
		seen := n.contacts.note(id, err == nil)
		p.LastContact = seen.last
		p.StableSince = seen.since
		if err == nil {
			p.Reachable = true
			p.FailingChecks = answer.FailingChecks
			p.Lag = position.Index - min(answer.Applied, position.Index)
			p.Term = answer.Term
			p.AppliedIndex = answer.Applied
		} else if member.Address == unknownAddress(member.ID) {
			p.Address = ""
		}
		return memberPoll{Peer: p, report: answer, err: err}
	})
}

// RemovePeer takes a member out of the cluster. If it is running, it stops.
func (n *Node) RemovePeer(ctx context.Context, id string) error {
	if err := n.syncWithLeader(ctx, appliedIndex); err != nil {
		return err
	}
	if _, found := n.members().find(id); !found && !n.machine.Position().IsExpired(id) {
		return fmt.Errorf("%w: %q", ErrUnknownPeer, id)
	}
	return n.onLeader(ctx, func(lead *leadership) error {
		_, err := callLeader(ctx, n, lead, n.calls.remove, id)
		if _, found := n.members().find(id); !found && id == n.config.NodeID {
			return nil // this node may have stopped before it got the answer
		}
		return markRetryable(err)
	})
}

func (n *Node) serveRemove(ctx context.Context, id string) (none, error) {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return none{}, err
	}
	if err := n.forbidRejoin(ctx, lead, id); err != nil {
		return none{}, err
	}
	remaining := n.pollMembers(ctx, n.members().voters().without(id))
	if len(remaining) == 0 {
		return none{}, fmt.Errorf("%w: %q is the only voter", ErrInvalid, id)
	}
	reachable := slices.DeleteFunc(slices.Clone(remaining), func(p Peer) bool { return !p.Reachable })
	if len(reachable) <= len(remaining)/2 {
		return none{}, fmt.Errorf("%w: without %q only %d of %d voters would be reachable, which is no quorum; remove the dead ones first",
			ErrInvalid, id, len(reachable), len(remaining))
	}
	if id == n.config.NodeID {
		if err := n.transferLeadership(lead); err != nil {
			return none{}, err
		}
		return none{}, errNotLeader // the caller retries, and the new leader removes this node
	}
	server := raft.ServerID(id)
	return none{}, n.changeMembership(ctx, "member removed", server, func() raft.Future { return n.raft.RemoveServer(server, 0, n.scaled(callTimeout)) })
}
