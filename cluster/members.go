package cluster

import (
	"context"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
)

// roster is a list of members.
type roster []raft.Server

// members returns the latest membership in this node's log.
func (n *Node) members() roster { return n.raft.GetConfiguration().Configuration().Servers }

func (r roster) find(id string) (raft.Server, bool) {
	if i := slices.IndexFunc(r, func(s raft.Server) bool { return string(s.ID) == id }); i >= 0 {
		return r[i], true
	}
	return raft.Server{ID: raft.ServerID(id)}, false
}

func (r roster) votes(id string) bool {
	_, found := r.voters().find(id)
	return found
}

func (r roster) voters() roster {
	return slices.DeleteFunc(slices.Clone(r), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
}

func (r roster) without(id string) roster {
	return slices.DeleteFunc(slices.Clone(r), func(s raft.Server) bool { return string(s.ID) == id })
}

func (r roster) target(id string) peer.Target {
	server, _ := r.find(id)
	return targetOf(server)
}

func targetOf(server raft.Server) peer.Target {
	return peer.Target{NodeID: string(server.ID), Address: string(server.Address)}
}

// identify returns the best that is known of where a member is.
func (n *Node) identify(id string) peer.Identity {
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
	Address    string // empty for a node that stands alone
	APIAddress string
	Voter      bool
	Leader     bool
	// Reachable says that the member answered this node.
	Reachable bool
	// Lag is how many entries a reachable member has yet to apply.
	Lag uint64
}

// report is what a member says of its own progress.
type report struct{ Term, Applied uint64 }

func (n *Node) serveReport(context.Context, none) (report, error) {
	return report{Term: n.raft.CurrentTerm(), Applied: n.machine.Position().Index}, nil
}

// Peers lists the members. With no quorum it lists those that this node last
// knew, which is when an operator most needs to see who answers.
func (n *Node) Peers(ctx context.Context) ([]Peer, error) {
	if n.reign.Load().leader != "" {
		_ = n.align(ctx, everything)
	}
	peers := n.poll(ctx, n.members())
	if len(peers) == 0 {
		return nil, ErrNoQuorum
	}
	return peers, ctx.Err()
}

func (n *Node) poll(ctx context.Context, members roster) []Peer {
	ctx, cancel := n.bound(ctx, probeTimeout)
	defer cancel()
	leader := n.reign.Load().leader
	applied := n.machine.Position().Index
	return concurrently(members, func(member raft.Server) Peer {
		answer, err := n.calls.report(ctx, targetOf(member), none{})
		id := string(member.ID)
		identity := n.identify(id)
		p := Peer{ID: id, Address: identity.Address, APIAddress: identity.APIAddress, Voter: member.Suffrage == raft.Voter, Leader: id == leader}
		if err == nil {
			p.Reachable = true
			p.Lag = applied - min(answer.Applied, applied)
		}
		return p
	})
}

// RemovePeer takes a member out of the cluster. If it is running, it stops.
func (n *Node) RemovePeer(ctx context.Context, id string) error {
	if err := n.align(ctx, everything); err != nil {
		return err
	}
	if _, found := n.members().find(id); !found {
		return fmt.Errorf("%w: %q", ErrUnknownPeer, id)
	}
	return n.onLeader(ctx, func(r *reign) error {
		_, err := callLeader(ctx, n, r, n.calls.remove, id)
		if _, found := n.members().find(id); !found && id == n.config.NodeID {
			return nil // this node may have stopped before it got the answer
		}
		return repeatable(err)
	})
}

func (n *Node) serveRemove(ctx context.Context, id string) (none, error) {
	n.membership.Lock()
	defer n.membership.Unlock()
	r, err := n.confirm(ctx)
	if err != nil {
		return none{}, err
	}
	remaining := n.poll(ctx, n.members().voters().without(id))
	if len(remaining) == 0 {
		return none{}, fmt.Errorf("%w: %q is the only voter", ErrInvalid, id)
	}
	reachable := slices.DeleteFunc(slices.Clone(remaining), func(p Peer) bool { return !p.Reachable })
	if len(reachable) <= len(remaining)/2 {
		return none{}, fmt.Errorf("%w: without %q only %d of %d voters would be in reach, which is no quorum; remove the dead ones first",
			ErrInvalid, id, len(reachable), len(remaining))
	}
	if id == n.config.NodeID {
		if err := n.handOver(r); err != nil {
			return none{}, err
		}
		return none{}, errNotLeader // the successor does the rest
	}
	server := raft.ServerID(id)
	return none{}, n.change(ctx, "a member was removed", server, func() raft.Future { return n.raft.RemoveServer(server, 0, callTimeout) })
}
