package cluster

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/store"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAReplayStopsAtTheLastPolicyApplied(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	for _, m := range g.members {
		m.config.StartWithoutQuorum = true
	}
	g.start()
	leader := g.leader()
	leader.put("alice", "mallory")
	leader.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "mallory"}))
	g.without(leader).crash()
	// This entry reaches the leader's log, and is never committed.
	body, err := policy.EncodeCommand(policy.Command{Changes: []policy.Change{putUser("eve")}})
	testutil.Must(t, err)
	appendUncommitted(t, leader, body)

	testutil.Must(t, leader.open())
	testutil.Must(t, leader.replayEntries())
	leader.wantUsers("alice")
	leader.crash()

	testutil.Must(t, os.WriteFile(filepath.Join(leader.config.DataDir, appliedFile), []byte("thirteen byte"), 0o600))
	testutil.Must(t, leader.open())
	wantError(t, leader.replayEntries(), "no record of whether this node has applied it")
}

// appendUncommitted adds a write to the end of a member's log, and crashes the member.
func appendUncommitted(t *testing.T, m *member, command []byte) {
	m.crash()
	s, err := store.Open(store.Options{Dir: m.config.DataDir, NodeID: m.id(), Logger: hclog.NewNullLogger(), OnFailure: func(err error) { t.Error(err) }})
	testutil.Must(t, err)
	index, err := s.Logs.LastIndex()
	testutil.Must(t, err)
	var last raft.Log
	testutil.Must(t, s.Logs.GetLog(index, &last))
	entry := fsm.Entry{Kind: fsm.Policy, Term: last.Term, Body: command}
	testutil.Must(t, s.Logs.StoreLog(&raft.Log{Index: index + 1, Term: last.Term, Data: entry.Encode()}))
	testutil.Must(t, s.Close())
}
