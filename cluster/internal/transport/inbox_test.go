package transport

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/testutil"
)

// slowDisk can hold Raft's main loop inside a write.
type slowDisk struct {
	*raft.InmemStore
	stalling atomic.Bool
	stalled  chan struct{}
	resumed  chan struct{}
	resume   func()
}

func (d *slowDisk) StoreLogs(entries []*raft.Log) error {
	if d.stalling.Swap(false) {
		close(d.stalled)
		<-d.resumed
	}
	return d.InmemStore.StoreLogs(entries)
}

// testNode is a real Raft node. The test plays another member, through caller.
type testNode struct {
	*raft.Raft
	t       *testing.T
	disk    *slowDisk
	address raft.ServerAddress
	caller  *Transport
}

func listen(t *testing.T, id string) *Transport {
	logger := hclog.NewNullLogger()
	network, err := peer.Listen(peer.Config{
		Self:   peer.Identity{NodeID: id, ClusterID: "test"},
		Bind:   "127.0.0.1:0",
		Keys:   []string{"a key that is long enough for a test cluster"},
		Logger: logger,
	})
	if err != nil {
		t.Fatal(err)
	}
	transport := New(network, 1, logger, logger)
	t.Cleanup(func() {
		network.Close()
		_ = transport.Close()
	})
	return transport
}

func newTestNode(t *testing.T) *testNode {
	disk := &slowDisk{InmemStore: raft.NewInmemStore(), stalled: make(chan struct{}), resumed: make(chan struct{})}
	disk.resume = sync.OnceFunc(func() { close(disk.resumed) })
	config := raft.DefaultConfig()
	config.LocalID = "subject"
	config.Logger = hclog.NewNullLogger()
	transport := listen(t, "subject")
	node, err := raft.NewRaft(config, &raft.MockFSM{}, disk, disk, raft.NewInmemSnapshotStore(), transport)
	if err != nil {
		t.Fatal(err)
	}
	transport.Attach(node)
	t.Cleanup(func() {
		disk.resume()
		_ = node.Shutdown().Error()
	})
	return &testNode{Raft: node, t: t, disk: disk, address: transport.LocalAddr(), caller: listen(t, "caller")}
}

// send reports whether the node accepted a message in time. With no entries it is a heartbeat.
func (s *testNode) send(term uint64, entries ...*raft.Log) bool {
	header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("caller"), Addr: []byte(s.caller.LocalAddr())}
	var response raft.AppendEntriesResponse
	err := s.caller.AppendEntries("subject", s.address, &raft.AppendEntriesRequest{RPCHeader: header, Term: term, Entries: entries}, &response)
	return err == nil && response.Success
}

// stall returns once the node is stuck in the write that cause leads to.
func (s *testNode) stall(cause func()) {
	s.disk.stalling.Store(true)
	var causing sync.WaitGroup
	s.t.Cleanup(func() {
		s.disk.resume()
		causing.Wait()
	})
	causing.Go(cause)
	select {
	case <-s.disk.stalled:
	case <-time.After(testutil.Timeout):
		s.t.Fatal("nothing was written")
	}
}

func TestHeartbeatChangesNoTermUnderAWrite(t *testing.T) {
	t.Parallel()
	s := newTestNode(t)
	if err := s.BootstrapCluster(raft.Configuration{Servers: []raft.Server{{ID: "subject", Address: s.address}}}).Error(); err != nil {
		t.Fatal(err)
	}
	testutil.Eventually(s.t, "the node leads", func() bool { return s.Barrier(0).Error() == nil })
	term := s.CurrentTerm()
	s.stall(func() { s.Apply([]byte("entry"), 0) })

	if s.send(term+5) || s.CurrentTerm() != term {
		t.Fatalf("a heartbeat took the leader from term %d to %d while it was appending", term, s.CurrentTerm())
	}
	s.disk.resume()
	testutil.Eventually(s.t, "the heartbeat deposes the node", func() bool { return s.CurrentTerm() >= term+5 })
}

func TestFollowerAnswersHeartbeatsWhileItsDiskStalls(t *testing.T) {
	t.Parallel()
	s := newTestNode(t)
	const term = 3
	testutil.Eventually(s.t, "the node follows", func() bool { return s.send(term) })
	first := s.LastContact()
	testutil.Eventually(s.t, "Raft hears of later heartbeats", func() bool { return s.send(term) && s.LastContact().After(first) })
	if s.send(term - 1) {
		t.Error("a heartbeat of an earlier term was accepted")
	}

	s.stall(func() { s.send(term, &raft.Log{Index: 1, Term: term}) })
	for range 5 {
		testutil.Eventually(s.t, "a heartbeat is answered", func() bool { return s.send(term) })
	}
}

func TestTwoCandidatesAtOneAddressGetOneVote(t *testing.T) {
	t.Parallel()
	s := newTestNode(t)
	askForVote := func(id string) (granted bool) {
		header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(s.caller.LocalAddr())}
		var response raft.RequestVoteResponse
		testutil.Eventually(t, "the node answers", func() bool {
			return s.caller.RequestVote("subject", s.address, &raft.RequestVoteRequest{RPCHeader: header, Term: 5}, &response) == nil
		})
		return response.Granted
	}
	testutil.Equal(t, "the first candidate's vote", askForVote("first"), true)
	testutil.Equal(t, "the second candidate's vote", askForVote("second"), false)
	testutil.Equal(t, "the first candidate's vote, asked again", askForVote("first"), true)
}
