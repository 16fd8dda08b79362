package cluster

import (
	"context"
	"fmt"
	"net/url"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
)

// unknownAddress is listed for a member whose address another node has taken. Raft
// requires a distinct address for each member. This one has no port, so it is never dialled.
func unknownAddress(id raft.ServerID) raft.ServerAddress {
	return raft.ServerAddress("unknown/" + url.QueryEscape(string(id)))
}

// releaseAddress takes a joining node's address from the member that is listed with it,
// unless that member still runs there. The member keeps its vote, and is listed with
// its new address when it next asks to join. The caller holds membershipMu.
func (n *Node) releaseAddress(ctx context.Context, lead *leadership, node peer.Identity) error {
	others := n.members().without(node.NodeID)
	at := slices.IndexFunc(others, func(s raft.Server) bool { return string(s.Address) == node.Address })
	if at < 0 {
		return nil
	}
	holder := others[at]
	if p := n.pollMembers(ctx, memberList{holder})[0]; p.Reachable && p.Address == node.Address {
		return fmt.Errorf("%w: the running member %q has the address %s; give each node its own cluster.address or cluster.advertise", ErrInvalid, holder.ID, node.Address)
	}
	if err := ctx.Err(); err != nil {
		return markRetryable(err) // the holder had no time to answer
	}
	return n.changeMembership(ctx, "member's address was taken by another node", holder.ID, func() raft.Future {
		return resolvedFuture{n.addOrMove(lead, holder.ID, unknownAddress(holder.ID), true)}
	})
}
