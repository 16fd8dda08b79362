package transport

import (
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

const (
	// A pre-vote that fails or is refused is sent again, after a pause that doubles
	// from minPreVotePause. Followers time out on a dead leader up to a heartbeat
	// interval apart, and those that have not yet timed out refuse.
	minPreVotePause = 50 * time.Millisecond
	maxPreVotePause = 400 * time.Millisecond
)

var errCampaignOver = errors.New("the campaign is over")

// campaign is one attempt of this node to be elected: a pre-vote, then a vote.
// The Transport's mu guards answered and voting.
type campaign struct {
	// term is the term that the node wants to lead.
	term uint64
	// preVote is Raft's request, which is the same for all voters. It is nil in a
	// transfer of leadership, which has no pre-vote.
	preVote *raft.RequestPreVoteRequest
	// answered holds the voters that have answered the pre-vote, until they have
	// also answered the vote. The others are probably down.
	answered map[raft.ServerID]bool
	// voting says that a vote has been asked for.
	voting bool
}

// beginCampaign replaces any earlier campaign. The caller holds mu.
func (t *Transport) beginCampaign(term uint64, preVote *raft.RequestPreVoteRequest) {
	isRepeat := t.campaign != nil && t.campaign.term == term
	t.campaign = &campaign{term: term, preVote: preVote, answered: map[raft.ServerID]bool{}}
	t.setElectionTimer(campaignTimeout << min(t.votesWithoutLeader, maxCampaignDoublings))
	if isRepeat {
		// The last campaign may have failed because a starved node was slow to open these connections.
		return
	}
	// Connections left from an earlier term may be dead, and finding out takes long.
	for _, lane := range t.pooledLanes() {
		lane.CloseStreams()
	}
}

// RequestPreVote implements raft.WithPreVote. It asks until the voter agrees or
// the campaign has moved on, and then gives way to any better candidate.
func (t *Transport) RequestPreVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	t.mu.Lock()
	if t.campaign == nil || t.campaign.preVote != request {
		t.beginCampaign(request.Term, request)
	}
	c := t.campaign
	t.mu.Unlock()
	// Open the connections for the vote and the first append now. The first
	// heartbeat takes the pre-vote's own.
	lanes := t.open(id, address, request.RPCHeader, t.patient, t.appends)
	for pause := minPreVotePause; ; pause = min(2*pause, maxPreVotePause) {
		began := time.Now()
		err := t.heartbeats.RequestPreVote(id, dialTarget(id, address), request, response)
		connected := err == nil
		t.noteAnswer(c, id, connected)
		// A voter that does not answer may be starved, and more handshakes would keep it so.
		if connected && lanes.hasFailed() {
			lanes = t.open(id, address, request.RPCHeader, t.patient, t.appends)
		}
		switch {
		case connected && response.Term > request.Term:
			return nil
		case connected && response.Granted:
			lanes.wait(t.multiplier.Scale(ElectionTimeout))
			return t.giveWay(c, time.Since(began))
		case !t.pauseCampaign(c, t.multiplier.Scale(pause)):
			return err
		}
	}
}

func (t *Transport) noteAnswer(c *campaign, id raft.ServerID, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case c.voting: // the vote's own answer may have come already
	case answered:
		c.answered[id] = true
	default:
		delete(c.answered, id)
	}
}

// pauseCampaign sleeps, and reports whether c is then still at its pre-vote.
func (t *Transport) pauseCampaign(c *campaign, pause time.Duration) bool {
	r := t.raft.Load()
	if !ctxtime.Sleep(t.ctx, pause) || r == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.campaign == c && r.State() == raft.Candidate && r.CurrentTerm() < c.term
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	c := t.beginVote(request)
	defer t.endVote(c, id)
	if request.LeadershipTransfer {
		t.open(id, address, request.RPCHeader, t.heartbeats, t.appends)
	}
	began := time.Now()
	err := t.patient.RequestVote(id, dialTarget(id, address), request, response)
	if err == nil && response.Granted {
		t.noteWriteTime(id, time.Since(began)/writesPerVote)
	}
	return err
}

// writesPerVote counts the term, the term of the vote, and the candidate.
const writesPerVote = 3

// beginVote returns the campaign that a vote belongs to, or nil if it is over.
func (t *Transport) beginVote(request *raft.RequestVoteRequest) *campaign {
	t.mu.Lock()
	defer t.mu.Unlock()
	if request.LeadershipTransfer && (t.campaign == nil || t.campaign.term != request.Term) {
		t.beginCampaign(request.Term, nil)
	}
	c := t.campaign
	if c == nil || c.term != request.Term {
		return nil
	}
	if !c.voting {
		c.voting = true
		t.votesWithoutLeader++
	}
	return c
}

// endVote ends the campaign once every voter that is up has answered. If it was
// lost, Raft then starts the next one soon.
func (t *Transport) endVote(c *campaign, id raft.ServerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c == nil || c != t.campaign || !c.answered[id] {
		return
	}
	delete(c.answered, id)
	if len(c.answered) == 0 {
		t.campaign = nil
		t.setElectionTimer(ElectionTimeout)
	}
}

// NoteLeader records the current leader, which ends the election. In the next
// one that leader is probably down, so no candidate waits for it.
func (t *Transport) NoteLeader(id raft.ServerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastLeader = id
	t.giveWayUntil = time.Time{}
	t.votesWithoutLeader = 0
	// This call can come late, when the leader is lost and a campaign has begun.
	if r := t.raft.Load(); r != nil && r.State() != raft.Candidate {
		t.campaign = nil
		t.reloadTimeouts(transferTimeout, 0)
	}
}
