package transport

import (
	"slices"

	"github.com/hashicorp/raft"
)

// nameCandidate adds the candidate's id to the address in a request for a vote.
// Raft remembers a vote by that address, and repeats it for whoever asks from
// there in the same term, with no look at the log. A member that restarted on
// another's address could thus get a second vote.
//
// The present leader's address stays as it is, since Raft compares it with that
// of its leader to decide whether the candidate may be heard at all.
func (t *Transport) nameCandidate(rpc raft.RPC) {
	request, isVote := rpc.Command.(*raft.RequestVoteRequest)
	if !isVote {
		return
	}
	if r := t.raft.Load(); r != nil {
		if _, leader := r.LeaderWithID(); string(leader) == string(request.ID) {
			return
		}
	}
	request.Addr = slices.Concat(request.ID, []byte("@"), request.Addr)
}
