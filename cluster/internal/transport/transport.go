// Package transport carries Raft's messages over the peer network.
//
// # Elections
//
// Raft gives a campaign a fixed time, which a slow disk or a distant voter
// overruns for ever. Here the timer is long, and what happens sets the pace:
//
//	RequestPreVote   asks each voter until it agrees, and meanwhile opens the
//	                 connections for the vote, the heartbeats and the appends
//	giveWay          waits for a candidate with a longer log or a lower id
//	RequestVote      once every voter that is up has answered, a lost campaign
//	                 is followed by the next after ElectionTimeout
//
// All of that only delays or refuses messages, so Raft's safety does not depend on it.
//
// # Leading
//
// The transport retries appends itself, so that Raft does not back off from a
// follower that was down (AppendEntries). A leader whose disk has stalled falls
// silent (Resign).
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
	// heartbeatTimeout is well above ElectionTimeout, because a timeout costs the
	// connection. If a node is only busy, a new handshake makes it busier still.
	heartbeatTimeout = 2 * time.Second
	appendTimeout    = 3 * time.Second
	// patientTimeout covers a vote on a very slow disk, and a large append.
	patientTimeout = 30 * time.Second
	// unpooledTimeout must cover storing and loading a small snapshot. Raft scales it up for a large one.
	unpooledTimeout = 5 * time.Second

	resendInterval = 50 * time.Millisecond
)

// Transport implements raft.Transport and raft.WithPreVote.
type Transport struct {
	// The embedded transport receives everything. The four below, the lanes, only
	// send. Each has a timeout and connections of its own.
	*raft.NetworkTransport
	// appends sends log entries.
	appends *raft.NetworkTransport
	// heartbeats has a short timeout, so that it soon dials again and notices
	// when a follower is reachable again.
	heartbeats *raft.NetworkTransport
	// patient sends votes and large appends.
	patient *raft.NetworkTransport
	// unpooled sends snapshots and TimeoutNow. They are rare, so a pooled
	// connection would often be dead by the time it was needed.
	unpooled *raft.NetworkTransport

	// self is this node's id.
	self       string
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

	// resignedTerm is the last term given to Resign.
	resignedTerm atomic.Uint64
	diskIsSlow   atomic.Bool

	mu        sync.Mutex // guards the fields below
	followers map[raft.ServerID]follower
	// lastLeader is the last leader that this node knew. It stays set during an
	// election.
	lastLeader raft.ServerID
	// heard is the leader of the latest term that this node had not reached when its heartbeat came.
	heard heardLeader
	// campaign is this node's latest, or nil once that is known to be over.
	campaign *campaign
	// votesWithoutLeader counts the campaigns that have come to a vote since a leader was known.
	votesWithoutLeader int
	// giveWayUntil is when a better candidate has had its time.
	giveWayUntil time.Time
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
		NetworkTransport:  build(network.Listener(peer.Raft), 0, appendTimeout),
		appends:           build(network.IdleListener(), 1, appendTimeout),
		patient:           build(network.IdleListener(), 1, patientTimeout),
		heartbeats:        build(network.IdleListener(), 1, heartbeatTimeout),
		unpooled:          build(network.IdleListener(), 0, unpooledTimeout),
		self:              network.Self().NodeID,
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
	return errors.Join(t.NetworkTransport.Close(), t.appends.Close(), t.heartbeats.Close(), t.patient.Close(), t.unpooled.Close())
}

func (t *Transport) pooledLanes() []*raft.NetworkTransport {
	return []*raft.NetworkTransport{t.appends, t.heartbeats, t.patient}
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

// TimeoutNow implements raft.Transport.
func (t *Transport) TimeoutNow(id raft.ServerID, address raft.ServerAddress, request *raft.TimeoutNowRequest, response *raft.TimeoutNowResponse) error {
	return t.unpooled.TimeoutNow(id, dialTarget(id, address), request, response)
}

// InstallSnapshot implements raft.Transport. It first waits for the member to
// answer heartbeats, for the reason that AppendEntries keeps trying.
func (t *Transport) InstallSnapshot(id raft.ServerID, address raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader) error {
	for reachable, _ := t.Progress(id); !reachable; reachable, _ = t.Progress(id) {
		t.waitAddressChange(id, request.Term) // another node may be taking this member's address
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

// Dial ignores the lane's timeout, which is for one round trip. A new connection
// takes three, and the network bounds it.
func (s streamLayer) Dial(to raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	id, address, _ := strings.Cut(string(to), "\x00")
	conn, err := s.network.Dial(context.Background(), peer.Target{NodeID: id, Address: address}, peer.Raft)
	if err != nil {
		return nil, err
	}
	return conn, nil
}
