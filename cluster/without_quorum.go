package cluster

import (
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

const (
	// quorumWaitTimeout is how long a starting node looks for a leader before StartWithoutQuorum applies.
	quorumWaitTimeout  = 10 * time.Second
	quorumPollInterval = 100 * time.Millisecond
)

// ReadyWithoutQuorum is closed if the node has StartWithoutQuorum, has found no leader in
// time, and has loaded the policy that it last applied. Ready may still follow.
func (n *Node) ReadyWithoutQuorum() <-chan struct{} { return n.readyWithoutQuorum }

// startWithoutQuorum runs until the node has caught up.
func (n *Node) startWithoutQuorum() {
	if !n.config.StartWithoutQuorum {
		return
	}
	check := n.config.Health.Register("started_without_quorum", health.Warning)
	if !n.awaitQuorumTimeout() {
		return
	}
	if err := n.loadLastPolicy(); err != nil {
		check.Set("the node found no leader, and cannot start without one: " + err.Error())
	} else {
		n.confirmClock(n.running)
		check.Set("the node started without a quorum, and serves the policy that it last applied; a credential revoked since still works here")
		close(n.readyWithoutQuorum)
	}
	select {
	case <-n.ready:
		check.Set("")
	case <-n.running.Done():
	}
}

// awaitQuorumTimeout waits until the node has known no leader for quorumWaitTimeout. It reports
// false if the node catches up or stops first.
func (n *Node) awaitQuorumTimeout() bool {
	for !n.isReady() && ctxtime.Sleep(n.running, quorumPollInterval) {
		if lead := n.leadership.Load(); lead.leader == "" && time.Since(lead.since) >= quorumWaitTimeout {
			return !n.isReady()
		}
	}
	return false
}

func (n *Node) loadLastPolicy() error {
	if err := n.replayEntries(); err != nil {
		return err
	}
	if !n.View().State.Seeded() {
		return errors.New("it has never had a policy")
	}
	return nil
}

// replayEntries brings the state machine from its snapshot to where it was before the restart.
// It fails if that might leave an older policy than the node has enforced.
func (n *Node) replayEntries() error {
	mark := n.applied.read()
	last := n.raft.LastIndex()
	if mark.index > last {
		return fmt.Errorf("it has applied entry %d, and its log ends at %d", mark.index, last)
	}
	for index := n.machine.Position().Index + 1; index <= last; index++ {
		var entry raft.Log
		err := n.store.Logs.GetLog(index, &entry)
		switch {
		case err != nil:
		case index <= mark.index:
			err = n.machine.Replay(&entry)
		case !mark.complete && fsm.MayChangePolicy(&entry):
			err = errors.New("it changes the policy, and there is no record of whether this node has applied it")
		}
		if err != nil {
			return fmt.Errorf("log entry %d: %w", index, err)
		}
	}
	return nil
}
