package cluster

// These tests set up the conditions of known bugs in hashicorp/raft, to check authd's workarounds.

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/testutil"
)

// appendMark adds to the log and waits for nothing.
func (m *member) appendMark() raft.Future {
	return m.raft.Apply(fsm.Entry{Kind: fsm.Mark}.Encode(), callTimeout)
}

// Under -race, this fails if a change of address overlaps an append.
func TestMemberMovesWhileEntriesFlow(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2) // so that the move needs the vote of the member that moves
	ctx, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	for _, m := range g.members {
		writers.Go(func() {
			for ctxtime.Sleep(ctx, retryInterval/10) {
				_ = m.waitFuture(ctx, m.appendMark) // refused by the one that does not lead
			}
		})
	}

	mover := g.follower()
	elsewhere := mover.network.Self()
	elsewhere.Address = strings.Replace(elsewhere.Address, "127.0.0.1", "localhost", 1)
	moves := func() int {
		return strings.Count(g.members[0].log.String()+g.members[1].log.String(), "address changed: node="+mover.id())
	}
	// The member changes its address back each time, which counts as a move too.
	for enough := moves() + 6; moves() < enough; {
		testutil.Eventually(t, "the member is back at its own address", mover.isListedAsConfigured)
		retryThroughElections(t, func() error {
			return mover.onLeader(ctx, func(lead *leadership) error {
				_, err := callLeader(ctx, mover.Node, lead, mover.calls.join, joinRequest{Node: elsewhere})
				return markRetryable(err)
			})
		})
	}
	stop()
	mover.put("alice")
	mover.wantMembers("n1 n2")
}

func TestFailedTransfersLeaveTheLeaderWorking(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader := g.leader()
	behind := g.without(leader).members[0]
	g.links.Isolate(behind.id())
	leader.put("alice")
	successor, _ := leader.members().find(behind.id())
	for range 2 {
		ctx, cancel := context.WithTimeout(t.Context(), 2*electionTimeout)
		err := leader.transferTo(ctx, newLeadership(t.Context(), leader.id(), 0), successor)
		cancel()
		wantError(t, err, "transfer leadership to "+behind.id())
	}
	if err := leader.appendMark().Error(); errors.Is(err, raft.ErrLeadershipTransferInProgress) {
		t.Fatal(err)
	}
	leader.put("bob")
}

func TestDeposedLeaderWithAStaleTailCatchesUpFromASnapshot(t *testing.T) {
	t.Parallel()
	g, _ := startMixedGroup(t) // where a restore makes a snapshot just past the end of the log
	g.leader().put("alice")
	snapshot := g.leader().save()
	g.leader().put("bob")

	var deposed *member
	testutil.Eventually(t, "a leader is cut off with entries of its own", func() bool {
		g.links.Heal()
		deposed = g.leader()
		g.links.Isolate(deposed.id())
		var last raft.Future
		for range 40 {
			last = deposed.appendMark()
		}
		return errors.Is(last.Error(), raft.ErrLeadershipLost)
	})
	g.without(deposed).leader().restore(snapshot)
	g.crash() // or a message from before the restore would repair the log
	g.links.Heal()
	g.start()
	deposed.wantUsers("alice")
}
