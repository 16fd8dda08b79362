// Package transport carries Raft's messages over the peer network.
//
// It shortens two waits of hashicorp/raft. It retries appends itself, so that
// Raft does not back off from a follower that was down (AppendEntries). It
// delays candidates by rank, so that they do not split the vote
// (RequestPreVote).
//
// It also works round three bugs of that library: see SetHeartbeatHandler,
// ChangeAddress and TakeStaleTail. And it tells the leader which followers are
// reachable and how much of the log they hold (Progress).
package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/timescale"
)

const (
	heartbeatTimeout = 750 * time.Millisecond
	appendTimeout    = 3 * time.Second
	unpooledTimeout  = 2 * time.Second // Raft scales it up for a large snapshot

	resendInterval = 50 * time.Millisecond

	// preVoteRetryDelay is the wait before a refused pre-vote is sent once more.
	// Followers time out on a dead leader up to a heartbeat interval apart, and
	// those that have not yet timed out refuse the first candidate.
	preVoteRetryDelay = 250 * time.Millisecond
	// candidateStagger is the delay for each rank of a candidate. Candidates
	// that win a pre-vote at the same moment would split the vote. The delay
	// must cover the three disk syncs in which the first one stores its term and
	// vote.
	candidateStagger = 120 * time.Millisecond
	staggerRanks     = 4
)

// Transport implements raft.Transport and raft.WithPreVote.
type Transport struct {
	// The embedded transport receives everything and sends log entries.
	*raft.NetworkTransport
	// heartbeats has a short timeout, so that it soon dials again and notices
	// when a follower is reachable again.
	heartbeats *raft.NetworkTransport
	// unpooled sends votes, snapshots and TimeoutNow. They are rare, so a pooled
	// connection would often be dead by the time it was needed.
	unpooled *raft.NetworkTransport

	logger     hclog.Logger
	multiplier timescale.Multiplier
	// raft is nil until Attach. Messages can arrive before that.
	raft atomic.Pointer[raft.Raft]
	// ctx is cancelled by Close.
	ctx    context.Context
	cancel context.CancelFunc

	// inbox is what Raft's main loop reads.
	inbox chan raft.RPC
	// answeredHeartbeat holds at most one heartbeat that receiveHeartbeat has
	// answered. Raft must still see it, to reset its election timer.
	answeredHeartbeat chan raft.RPC

	mu        sync.Mutex // guards the fields below
	followers map[raft.ServerID]follower
	// lastLeader is the last leader that this node knew. It stays set during an
	// election.
	lastLeader raft.ServerID
	// staleTail is the last index of the longest stale log that a follower has
	// reported since TakeStaleTail, or zero.
	staleTail uint64
}

// New returns the transport of a node. Attach must follow.
func New(network *peer.Network, multiplier timescale.Multiplier, logger, raftLogger hclog.Logger) *Transport {
	build := func(listener net.Listener, pool int, timeout time.Duration) *raft.NetworkTransport {
		return raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream:                  streamLayer{listener, network},
			Logger:                  raftLogger,
			MaxPool:                 pool,
			MaxRPCsInFlight:         1, // no pipeline, so that every append passes through AppendEntries
			Timeout:                 multiplier.Scale(timeout),
			MsgpackUseNewTimeFormat: true,
		})
	}
	t := &Transport{
		NetworkTransport:  build(network.Listener(peer.Raft), 1, appendTimeout),
		heartbeats:        build(network.IdleListener(), 1, heartbeatTimeout),
		unpooled:          build(network.IdleListener(), 0, unpooledTimeout),
		logger:            logger,
		multiplier:        multiplier,
		inbox:             make(chan raft.RPC),
		answeredHeartbeat: make(chan raft.RPC, 1),
		followers:         map[raft.ServerID]follower{},
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.NetworkTransport.SetHeartbeatHandler(t.receiveHeartbeat)
	go t.fillInbox()
	return t
}

// Attach gives the transport the Raft instance that was created with it.
func (t *Transport) Attach(r *raft.Raft) { t.raft.Store(r) }

// Close implements raft.WithClose.
func (t *Transport) Close() error {
	t.cancel()
	return errors.Join(t.NetworkTransport.Close(), t.heartbeats.Close(), t.unpooled.Close())
}

// AppendEntries retries for as long as this node leads the member in the
// request's term. If it returned the error, Raft would back off and leave a
// restarted node behind for up to 10 s.
func (t *Transport) AppendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	via := t.NetworkTransport
	heartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0
	if heartbeat {
		via = t.heartbeats
		t.noteAddress(id, address)
	}
	for {
		if !heartbeat {
			t.waitAddressChange(id, request.Term)
		}
		err := via.AppendEntries(id, dialTarget(id, address), request, response)
		if heartbeat {
			t.noteHeartbeat(id, err)
		} else if err == nil {
			t.noteAppend(id, request, response)
		}
		if err == nil {
			return nil
		}
		time.Sleep(resendInterval)
		var current bool
		address, current = t.followerAddress(id, request.Term)
		if !current {
			return err
		}
	}
}

// followerAddress returns a member's address if this node still leads it in term.
func (t *Transport) followerAddress(id raft.ServerID, term uint64) (raft.ServerAddress, bool) {
	r := t.raft.Load()
	if r == nil || t.IsShutdown() || r.State() != raft.Leader || r.CurrentTerm() != term {
		return "", false
	}
	for _, server := range r.GetConfiguration().Configuration().Servers {
		if server.ID == id {
			return server.Address, true
		}
	}
	return "", false
}

// RequestPreVote implements raft.WithPreVote. It repeats a refused request once,
// and delays a granted one by this candidate's rank.
func (t *Transport) RequestPreVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	ask := func() error { return t.unpooled.RequestPreVote(id, dialTarget(id, address), request, response) }
	err := ask()
	r := t.raft.Load()
	if err != nil || r == nil {
		return err
	}
	if !response.Granted && response.Term <= request.Term {
		time.Sleep(t.multiplier.Scale(preVoteRetryDelay))
		if r.State() != raft.Candidate {
			return nil
		}
		if err := ask(); err != nil {
			return err
		}
	}
	if response.Granted {
		rank := t.candidateRank(r.GetConfiguration().Configuration().Servers, raft.ServerID(request.ID))
		time.Sleep(time.Duration(rank%staggerRanks) * t.multiplier.Scale(candidateStagger))
	}
	return nil
}

// NoteLeader records the current leader. In the next election it is probably
// down, so it gets the last rank and delays no other candidate.
func (t *Transport) NoteLeader(id raft.ServerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastLeader = id
}

// candidateRank counts the voters that come before a candidate in the
// membership. The last leader comes after all the others.
func (t *Transport) candidateRank(servers []raft.Server, candidate raft.ServerID) (ahead int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, server := range servers {
		if server.Suffrage != raft.Voter || server.ID == t.lastLeader {
			continue
		}
		if server.ID == candidate {
			break
		}
		ahead++
	}
	return ahead
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return t.unpooled.RequestVote(id, dialTarget(id, address), request, response)
}

// TimeoutNow implements raft.Transport.
func (t *Transport) TimeoutNow(id raft.ServerID, address raft.ServerAddress, request *raft.TimeoutNowRequest, response *raft.TimeoutNowResponse) error {
	return t.unpooled.TimeoutNow(id, dialTarget(id, address), request, response)
}

// InstallSnapshot implements raft.Transport. It first waits for the member to
// answer heartbeats, for the reason that AppendEntries keeps trying.
func (t *Transport) InstallSnapshot(id raft.ServerID, address raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader) error {
	for reachable, _ := t.Progress(id); !reachable; reachable, _ = t.Progress(id) {
		time.Sleep(resendInterval)
		var current bool
		address, current = t.followerAddress(id, request.Term)
		if !current {
			return raft.ErrNotLeader
		}
	}
	err := t.unpooled.InstallSnapshot(id, dialTarget(id, address), request, response, data)
	if err == nil && response.Success {
		t.noteSnapshot(id, request.LastLogIndex)
	}
	return err
}

// dialTarget packs a member's id into its address. raft.StreamLayer is given
// only the address, and needs the id to check that the right node answers.
func dialTarget(id raft.ServerID, address raft.ServerAddress) raft.ServerAddress {
	return raft.ServerAddress(id) + "\x00" + address
}

type streamLayer struct {
	net.Listener
	network *peer.Network
}

func (s streamLayer) Dial(to raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	id, address, _ := strings.Cut(string(to), "\x00")
	conn, err := s.network.Dial(ctx, peer.Target{NodeID: id, Address: address}, peer.Raft)
	if err != nil {
		return nil, err
	}
	return conn, nil
}
