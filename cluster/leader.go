package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
)

// leadership is a span in which this node knows of one leader, or of none.
type leadership struct {
	leader string
	term   uint64
	since  time.Time
	ctx    context.Context
	cancel context.CancelFunc
	// established is set on the leader once it has applied all of earlier terms.
	established atomic.Bool
}

func newLeadership(running context.Context, leader string, term uint64) *leadership {
	lead := &leadership{leader: leader, term: term, since: time.Now()}
	lead.ctx, lead.cancel = context.WithCancel(running)
	return lead
}

// trackLeadership is the only writer of n.reign.
func (n *Node) trackLeadership() {
	// A dropped observation loses nothing, since one is still waiting and the
	// loop reads the present state. Raft announces no change of term alone.
	changed := make(chan raft.Observation, 1)
	n.raft.RegisterObserver(raft.NewObserver(changed, false, nil))
	for {
		n.updateLeadership()
		select {
		case <-changed:
		case <-time.After(electionTimeout / 2):
		case <-n.running.Done():
			n.config.Limiter.SetLeader("", n.raft.CurrentTerm())
			return
		}
	}
}

func (n *Node) updateLeadership() {
	_, id := n.raft.LeaderWithID()
	leader := string(id)
	term := n.raft.CurrentTerm()
	previous := n.leadership.Load()
	if leader == previous.leader && (leader == "" || term == previous.term) {
		return
	}
	next := newLeadership(n.running, leader, term)
	n.leadership.Store(next)
	previous.cancel()
	n.config.Limiter.SetLeader(leader, term)
	if leader == "" {
		n.logger.Info("no leader", "previous", previous.leader)
		return
	}
	n.transport.NoteLeader(id)
	n.logger.Info("new leader", "leader", leader, "term", term)
	if leader == n.config.NodeID {
		n.workers.Go(func() { n.establishLeadership(next) })
	}
}

// establishLeadership opens the ledger once this leader has applied every earlier entry.
// A mark serves as Raft's barrier would, and unlike it is seen by the machine.
func (n *Node) establishLeadership(lead *leadership) {
	for n.commitMarker(lead.ctx, fsm.Mark, lead.term) != nil {
		if !ctxtime.Sleep(lead.ctx, retryInterval) {
			return
		}
	}
	n.leaderMu.Lock()
	defer n.leaderMu.Unlock()
	n.openLedger(lead)
	lead.established.Store(true)
}

func (n *Node) openLedger(lead *leadership) {
	if lead.ctx.Err() == nil {
		n.config.Limiter.Lead(lead.term)
	}
}

// ownLeadership returns this node's own reign, once it is open.
func (n *Node) ownLeadership() (*leadership, error) {
	if lead := n.leadership.Load(); lead.established.Load() && lead.ctx.Err() == nil {
		return lead, nil
	}
	return nil, errNotLeader
}

// confirmLeadership proves that this node still led after the call began: a majority of
// voters have seen no later term. Raft's VerifyLeader will not do, because it
// counts non-voters, and heartbeats that were sent before the call.
func (n *Node) confirmLeadership(ctx context.Context) (*leadership, error) {
	lead, err := n.ownLeadership()
	if err != nil {
		return nil, err
	}
	// Stragglers finish by themselves, which keeps their connections pooled.
	askCtx, cancel := withLinkedTimeout(context.Background(), lead.ctx, leaderWaitTimeout)
	voters := n.members().voters()
	needed := len(voters)/2 + 1
	// Each call to a silent voter would leave a connection hanging, and slow its return.
	if reachable := slices.DeleteFunc(slices.Clone(voters), n.isUnreachable); len(reachable) >= needed {
		voters = reachable
	}
	agreed := make(chan bool, len(voters))
	go func() {
		defer cancel()
		concurrently(voters, func(voter raft.Server) none {
			answer, err := n.calls.report(askCtx, targetOf(voter), none{})
			agreed <- err == nil && answer.Term <= lead.term
			return none{}
		})
	}()
	for range voters {
		select {
		case yes := <-agreed:
			if yes {
				needed--
			}
		case <-ctx.Done():
			return nil, errNotLeader
		}
		if needed == 0 {
			return lead, nil
		}
	}
	return nil, errNotLeader
}

// isUnreachable tells a leader that a member does not answer its heartbeats.
func (n *Node) isUnreachable(member raft.Server) bool {
	reachable, _ := n.transport.Progress(member.ID)
	return !reachable && string(member.ID) != n.config.NodeID
}

// watchLeaderTimeout gives up a silent leader on time. Raft looks only at random
// intervals, and would take up to three times as long.
func (n *Node) watchLeaderTimeout() {
	for wait := electionTimeout; ctxtime.Sleep(n.running, wait); {
		wait = electionTimeout - time.Since(n.raft.LastContact())
		if wait > 0 {
			continue
		}
		wait = electionTimeout / 10
		if _, leader := n.raft.LeaderWithID(); leader != "" && n.raft.State() == raft.Follower {
			n.checkLeaderTimeoutNow()
		}
	}
}

// checkLeaderTimeoutNow makes a follower check at once whether its leader has timed
// out, which Raft does whenever the timeout is lowered.
func (n *Node) checkLeaderTimeoutNow() {
	config := n.raft.ReloadableConfig()
	for _, timeout := range []time.Duration{electionTimeout + time.Millisecond, electionTimeout} {
		config.HeartbeatTimeout = timeout
		config.ElectionTimeout = timeout
		if err := n.raft.ReloadConfig(config); err != nil {
			n.logger.Error("cannot hasten the election", "error", err)
		}
	}
}

// StepDown makes the leader hand over to another voter, losing nothing. It
// returns once this node knows the successor.
func (n *Node) StepDown(ctx context.Context) error {
	var first uint64
	return n.onLeader(ctx, func(lead *leadership) error {
		if first == 0 {
			first = lead.term
		}
		if lead.term > first {
			return nil
		}
		if _, err := callLeader(ctx, n, lead, n.calls.stepDown, lead.term); err != nil {
			return markRetryable(err)
		}
		return errNotLeader // look again, for the successor
	})
}

func (n *Node) serveStepDown(_ context.Context, term uint64) (none, error) {
	lead, err := n.ownLeadership()
	if err != nil || lead.term != term {
		return none{}, errNotLeader
	}
	return none{}, n.transferLeadership(lead)
}

var errNoSuccessor = fmt.Errorf("%w: no other voter is in touch to take over", ErrInvalid)

// transferLeadership ends a reign on purpose, or leaves it as it was.
func (n *Node) transferLeadership(lead *leadership) error {
	ctx, cancel := context.WithTimeout(lead.ctx, callTimeout)
	defer cancel()
	n.leaderMu.Lock()
	defer n.leaderMu.Unlock()
	successor, err := n.pickSuccessor(ctx)
	if err != nil {
		return err
	}
	if err = n.config.Limiter.Yield(ctx); err == nil {
		err = n.transferTo(ctx, lead, successor)
	}
	if err != nil {
		n.openLedger(lead)
	}
	return err
}

// pickSuccessor picks the first voter to show that it has applied the log so far.
func (n *Node) pickSuccessor(ctx context.Context) (raft.Server, error) {
	ctx, cancel := context.WithTimeout(ctx, leaderWaitTimeout)
	defer cancel()
	index := n.machine.Position().Index
	candidates := n.members().voters().without(n.config.NodeID)
	caughtUp := make(chan *raft.Server, len(candidates))
	for _, candidate := range candidates {
		go func() {
			if _, err := n.calls.await(ctx, targetOf(candidate), index); err != nil {
				caughtUp <- nil
			} else {
				caughtUp <- &candidate
			}
		}()
	}
	for range candidates {
		if server := <-caughtUp; server != nil {
			return *server, nil
		}
	}
	return raft.Server{}, errNoSuccessor
}

func (n *Node) transferTo(ctx context.Context, lead *leadership, to raft.Server) error {
	n.logger.Info("handing over leadership", "to", to.ID)
	err := n.waitReplicated(ctx, to.ID)
	if err == nil {
		err = n.waitFuture(ctx, func() raft.Future { return n.raft.LeadershipTransferToServer(to.ID, to.Address) })
	}
	if err == nil {
		<-ctx.Done() // noteLeader is about to end the reign
	}
	select {
	case <-lead.ctx.Done():
		return nil
	default:
		return fmt.Errorf("hand over to %s: %w", to.ID, errors.Join(err, ctx.Err()))
	}
}

// waitReplicated waits until a member holds every entry so far. After two
// transfers to one whose replication is stuck, Raft may refuse all writes, even
// in later terms (hashicorp/raft#696).
func (n *Node) waitReplicated(ctx context.Context, id raft.ServerID) error {
	ctx, cancel := context.WithTimeout(ctx, electionTimeout)
	defer cancel()
	for last := n.raft.LastIndex(); ; {
		if _, matched := n.transport.Progress(id); matched >= last {
			return nil
		}
		if !ctxtime.Sleep(ctx, time.Millisecond) {
			return errors.New("it lacks the latest entries")
		}
	}
}

// prepareShutdown leaves office before the node stops. The node then stays until the
// election is over, since its vote may be needed.
func (n *Node) prepareShutdown(ctx context.Context) {
	if lead := n.leadership.Load(); lead.leader != n.config.NodeID {
		n.flushBeforeLeaving(ctx, lead)
		return
	}
	err := n.StepDown(ctx)
	if err == nil {
		return
	}
	if !errors.Is(err, ErrInvalid) {
		n.logger.Warn("cannot hand over leadership", "error", err)
	}
	if lead, err := n.ownLeadership(); err == nil {
		ctx, cancel := withLinkedTimeout(ctx, lead.ctx, callTimeout)
		defer cancel()
		if err := n.config.Limiter.Yield(ctx); err != nil {
			n.logger.Warn("cannot commit the latest spending", "error", err)
		}
	}
}
