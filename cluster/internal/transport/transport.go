// Package transport carries Raft's messages over the peer network, and tunes
// what hashicorp/raft leaves to chance: how soon a node that returns is
// brought up to date, and who goes first in an election. It also steers the
// library clear of its known faults.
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
)

const (
	heartbeatTimeout = 750 * time.Millisecond
	appendTimeout    = 3 * time.Second
	unpooledTimeout  = 2 * time.Second // Raft scales it up for a large snapshot

	resendInterval = 50 * time.Millisecond

	// Followers lose a dead leader up to a heartbeat interval apart, and the
	// first to ask is refused by those who have not yet.
	preVoteRetryDelay = 250 * time.Millisecond
	// Candidates that win a pre-vote at the same moment would split the vote.
	// The gap must cover the first one's three syncs of its term and vote.
	candidateStagger = 120 * time.Millisecond
	staggerRanks     = 4
)

// Transport implements raft.Transport and raft.WithPreVote.
type Transport struct {
	// The embedded transport receives everything and sends log entries.
	*raft.NetworkTransport
	heartbeats *raft.NetworkTransport // gives up early, to notice a link's return
	unpooled   *raft.NetworkTransport // has no pool, whose connections would be stale when needed

	logger hclog.Logger
	raft   atomic.Pointer[raft.Raft]
	ctx    context.Context
	cancel context.CancelFunc

	inbox             chan raft.RPC
	answeredHeartbeat chan raft.RPC // a heartbeat that Raft has yet to see

	mu         sync.Mutex
	followers  map[raft.ServerID]follower
	lastLeader raft.ServerID
	staleTail  uint64
}

// New returns the transport of a node. Attach must follow.
func New(network *peer.Network, logger, raftLogger hclog.Logger) *Transport {
	build := func(listener net.Listener, pool int, timeout time.Duration) *raft.NetworkTransport {
		return raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream:                  streamLayer{listener, network},
			Logger:                  raftLogger,
			MaxPool:                 pool,
			MaxRPCsInFlight:         1, // no pipeline, so that every append passes through AppendEntries
			Timeout:                 timeout,
			MsgpackUseNewTimeFormat: true,
		})
	}
	t := &Transport{
		NetworkTransport:  build(network.Listener(peer.Raft), 1, appendTimeout),
		heartbeats:        build(network.IdleListener(), 1, heartbeatTimeout),
		unpooled:          build(network.IdleListener(), 0, unpooledTimeout),
		logger:            logger,
		inbox:             make(chan raft.RPC),
		answeredHeartbeat: make(chan raft.RPC, 1),
		followers:         map[raft.ServerID]follower{},
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.NetworkTransport.SetHeartbeatHandler(t.receiveHeartbeat)
	go t.fillInbox()
	return t
}

// Attach tells the transport whose it is.
func (t *Transport) Attach(r *raft.Raft) { t.raft.Store(r) }

// Close implements raft.WithClose.
func (t *Transport) Close() error {
	t.cancel()
	return errors.Join(t.NetworkTransport.Close(), t.heartbeats.Close(), t.unpooled.Close())
}

// AppendEntries keeps trying for as long as the message is current. Were it to
// fail, Raft would back off and leave a restarted node behind for up to 10 s.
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

// RequestPreVote implements raft.WithPreVote.
func (t *Transport) RequestPreVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	ask := func() error { return t.unpooled.RequestPreVote(id, dialTarget(id, address), request, response) }
	err := ask()
	r := t.raft.Load()
	if err != nil || r == nil {
		return err
	}
	if !response.Granted && response.Term <= request.Term {
		time.Sleep(preVoteRetryDelay)
		if r.State() != raft.Candidate {
			return nil
		}
		if err := ask(); err != nil {
			return err
		}
	}
	if response.Granted {
		rank := t.candidateRank(r.GetConfiguration().Configuration().Servers, raft.ServerID(request.ID))
		time.Sleep(time.Duration(rank%staggerRanks) * candidateStagger)
	}
	return nil
}

// NoteLeader names the leader, for whom no candidate will wait once it is lost.
func (t *Transport) NoteLeader(id raft.ServerID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastLeader = id
}

// candidateRank is a candidate's turn among the voters. The last leader goes last.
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

// dialTarget joins id and address, since raft.StreamLayer is given only the address
// and whoever answers there must be the node that was meant.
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
