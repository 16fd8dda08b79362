package transport

import (
	"time"

	"github.com/hashicorp/raft"
)

const (
	// candidateStagger is the delay for each rank of a candidate, on top of the time
	// that its own pre-vote took. By then the pre-vote of a better one has arrived.
	candidateStagger = 120 * time.Millisecond
	staggerRanks     = 4
	maxPreVoteTime   = time.Second
	// giveWayTimeout is how long a candidate leaves a better one to be elected.
	giveWayTimeout = 3 * time.Second
)

// giveWay holds back a pre-vote that was granted, so that two candidates do not
// split the vote. It fails if the campaign ends meanwhile.
func (t *Transport) giveWay(c *campaign, preVoteTime time.Duration) error {
	step := t.multiplier.Scale(candidateStagger) + min(preVoteTime, maxPreVoteTime)
	stagger := time.Duration(t.rank(raft.ServerID(c.preVote.ID))%staggerRanks) * step
	if t.diskIsSlow.Load() {
		stagger = t.multiplier.Scale(giveWayTimeout)
	}
	if !t.pauseCampaign(c, stagger) {
		return errCampaignOver
	}
	// The deadline is read once, so a rival that asks for ever and never wins
	// cannot keep this node from the vote.
	t.mu.Lock()
	until := t.giveWayUntil
	t.mu.Unlock()
	for time.Now().Before(until) {
		if !t.pauseCampaign(c, resendInterval) {
			return errCampaignOver
		}
	}
	return nil
}

// rank counts the voters with a lower id than a candidate. The last leader comes
// after all the others.
func (t *Transport) rank(candidate raft.ServerID) (ahead int) {
	r := t.raft.Load()
	if r == nil {
		return 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, server := range r.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter && server.ID != t.lastLeader && (server.ID < candidate || candidate == t.lastLeader) {
			ahead++
		}
	}
	return ahead
}

// NoteSlowDisk says whether this node's disk is slow. If so, it lets the other
// candidates go first.
func (t *Transport) NoteSlowDisk(slow bool) { t.diskIsSlow.Store(slow) }

// watchAnswer returns rpc, changed if it comes from a candidate so that Raft's
// answer passes through reviewAnswer.
func (t *Transport) watchAnswer(rpc raft.RPC) raft.RPC {
	switch rpc.Command.(type) {
	case *raft.RequestPreVoteRequest, *raft.RequestVoteRequest:
	default:
		return rpc
	}
	answers := make(chan raft.RPCResponse, 1)
	go func() {
		select {
		case answer := <-answers:
			t.reviewAnswer(rpc.Command, answer.Response)
			rpc.Respond(answer.Response, answer.Error)
		case <-t.ctx.Done():
		}
	}()
	return raft.RPC{Command: rpc.Command, RespChan: answers}
}

// reviewAnswer makes this node give way to a candidate that it has voted for, or
// that has a longer log or a lower id. While this node's own vote is open, it
// turns a granted pre-vote into a refusal.
func (t *Transport) reviewAnswer(command, response any) {
	r := t.raft.Load()
	if r == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	better := false
	switch answer := response.(type) {
	case *raft.RequestVoteResponse:
		better = answer.Granted
	case *raft.RequestPreVoteResponse:
		if c := t.campaign; c != nil && r.State() == raft.Candidate && r.CurrentTerm() == c.term {
			answer.Granted = false
		}
		request := command.(*raft.RequestPreVoteRequest)
		better = answer.Granted && (request.LastLogIndex > r.LastIndex() || string(request.ID) < t.self)
	}
	if better {
		t.giveWayUntil = time.Now().Add(t.multiplier.Scale(giveWayTimeout))
	}
}
