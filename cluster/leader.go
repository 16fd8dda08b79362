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

// leadership is a period in which this node knows one leader in one term, or
// knows no leader. A new value replaces it when that changes.
type leadership struct {
	// leader is the leader's node id, or "" if none is known.
	leader string
	term   uint64
	// since is when this node saw the change.
	since time.Time
	// ctx is cancelled when this value is replaced or the node stops. Work that
	// is valid only under this leader derives its context from it.
	ctx    context.Context
	cancel context.CancelFunc
	// established is set only on the leader itself, once it has applied every
	// entry of earlier terms and opened the ledger. It is never cleared, so
	// check ctx too, as ownLeadership does.
	established atomic.Bool
}

func newLeadership(running context.Context, leader string, term uint64) *leadership {
	lead := &leadership{leader: leader, term: term, since: time.Now()}
	lead.ctx, lead.cancel = context.WithCancel(running)
	return lead
}

// trackLeadership keeps n.leadership and the limiter up to date with Raft's
// leader and term, until the node stops.
func (n *Node) trackLeadership() {
	// Raft drops an observation if the channel is full. That loses nothing,
	// because the loop then wakes anyway and reads the current state. The loop
	// also polls, because Raft does not announce a new term with the same
	// leader.
	changed := make(chan raft.Observation, 1)
	n.raft.RegisterObserver(raft.NewObserver(changed, false, nil))
	for {
		n.updateLeadership()
		select {
		case <-changed:
		case <-time.After(n.scaled(electionTimeout) / 2):
		case <-n.running.Done():
			n.config.Limiter.SetLeader("", n.raft.CurrentTerm())
			return
		}
	}
}

// currentLeader returns the leader, or "", and its term. That is Raft's view,
// except while Raft waits for the disk and so misses a change.
func (n *Node) currentLeader() (raft.ServerID, uint64) {
	_, id := n.raft.LeaderWithID()
	term := n.raft.CurrentTerm()
	if later, laterTerm, found := n.transport.LeaderAfter(term); found {
		return later, laterTerm
	}
	if n.transport.HasResigned(term) {
		return "", term
	}
	return id, term
}

func (n *Node) updateLeadership() {
	id, term := n.currentLeader()
	leader := string(id)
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

// establishLeadership opens the ledger once this new leader has applied every
// entry of earlier terms, and so has every committed balance. It commits a Mark
// to find out. Raft's Barrier would prove the same, but the state machine never
// sees a barrier, so a read that waits for the commit index would hang on it.
func (n *Node) establishLeadership(lead *leadership) {
	for n.commitMarker(lead.ctx, fsm.Mark, lead.term) != nil {
		if !ctxtime.Sleep(lead.ctx, retryInterval) {
			return
		}
	}
	n.confirmClock(lead.ctx)
	n.leaderMu.Lock()
	defer n.leaderMu.Unlock()
	n.openLedger(lead)
	lead.established.Store(true)
}

// openLedger lets the ledger decide in lead's term, unless that leadership has
// ended. The caller holds leaderMu for writing.
func (n *Node) openLedger(lead *leadership) {
	if lead.ctx.Err() == nil {
		n.config.Limiter.Lead(lead.term)
	}
}

// ownLeadership returns the current leadership if this node is its established
// leader. It asks no other node, so a deposed leader that has not heard of its
// successor still passes: see confirmLeadership.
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
	// askCtx outlives this call, so that slower voters can still answer.
	// Cancelling their calls would close pooled connections.
	askCtx, cancel := withLinkedTimeout(context.Background(), lead.ctx, n.scaled(leaderWaitTimeout))
	voters := n.members().voters()
	needed := len(voters)/2 + 1
	// Skip unreachable voters if the others make a majority. Each call to one
	// would leave a connection hanging, and delay reconnecting when it returns.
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

// isUnreachable reports whether another member is failing to answer this node's
// heartbeats. It is meaningful only on the leader.
func (n *Node) isUnreachable(member raft.Server) bool {
	reachable, _ := n.transport.Progress(member.ID)
	return !reachable && string(member.ID) != n.config.NodeID
}

// watchLeaderTimeout starts an election as soon as the leader has been silent
// for electionTimeout. Raft checks only at random intervals, and would take up
// to three times as long.
func (n *Node) watchLeaderTimeout() {
	for wait := n.scaled(electionTimeout); ctxtime.Sleep(n.running, wait); {
		wait = n.scaled(electionTimeout) - time.Since(n.raft.LastContact())
		if wait > 0 {
			continue
		}
		wait = n.scaled(electionTimeout) / 10
		if _, leader := n.raft.LeaderWithID(); leader != "" && n.raft.State() == raft.Follower {
			n.transport.CheckLeaderTimeout()
		}
	}
}

// StepDown makes the leader transfer leadership to another voter, after it has
// committed all spending. It returns once this node knows the new leader.
func (n *Node) StepDown(ctx context.Context) error {
	var firstTerm uint64
	var failure error
	err := n.onLeader(ctx, func(lead *leadership) error {
		if firstTerm == 0 {
			firstTerm = lead.term
		}
		if lead.term > firstTerm {
			return nil
		}
		_, failure = callLeader(ctx, n, lead, n.calls.stepDown, lead.term)
		return markRetryable(failure)
	})
	// The answer is lost if this node sees the leader go before it arrives.
	if err == nil || (errors.Is(err, ErrNoQuorum) && firstTerm != 0 && n.raft.CurrentTerm() > firstTerm) {
		return n.awaitLeaderAfter(ctx, firstTerm)
	}
	if leader := n.leadership.Load().leader; errors.Is(err, ErrNoQuorum) && failure != nil && leader != "" {
		return &stepDownError{leader, failure}
	}
	return err
}

// stepDownError is a transfer that failed in a cluster that still has its leader, as on a slow disk or
// link. It counts as ErrNoQuorum, which is how callers know that they may try again.
type stepDownError struct {
	leader string
	cause  error
}

func (e *stepDownError) Error() string {
	return fmt.Sprintf("the step-down did not finish in time, and %s still leads, so try again: %v", e.leader, e.cause)
}

func (e *stepDownError) Unwrap() error { return ErrNoQuorum }

// awaitLeaderAfter waits for the election that a transfer has begun. Among
// distant voters or on slow disks, it outlasts leaderWaitTimeout.
func (n *Node) awaitLeaderAfter(ctx context.Context, term uint64) error {
	ctx, cancel := n.withTimeout(ctx, 2*n.scaled(leaderWaitTimeout))
	defer cancel()
	for lead := n.leadership.Load(); lead.leader == "" || lead.term <= term; lead = n.leadership.Load() {
		if !ctxtime.Sleep(ctx, retryInterval) {
			return ErrNoQuorum
		}
	}
	return nil
}

func (n *Node) serveStepDown(_ context.Context, term uint64) (none, error) {
	lead, err := n.ownLeadership()
	if err != nil || lead.term != term {
		return none{}, errNotLeader
	}
	return none{}, n.transferLeadership(lead)
}

var errNoSuccessor = fmt.Errorf("%w: no other voter is reachable to take over", ErrInvalid)

// transferLeadership blocks writes, has the ledger commit what it holds, and
// passes leadership to another voter. If that fails it reopens the ledger, and
// this node goes on leading.
func (n *Node) transferLeadership(lead *leadership) error {
	ctx, cancel := context.WithTimeout(lead.ctx, n.scaled(callTimeout))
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

// transferTo asks Raft to transfer leadership. It succeeds if lead has ended by
// the time it returns, whatever Raft reported.
func (n *Node) transferTo(ctx context.Context, lead *leadership, to raft.Server) error {
	n.logger.Info("transferring leadership", "to", to.ID)
	err := n.waitReplicated(ctx, to.ID)
	if err == nil {
		err = n.waitFuture(ctx, func() raft.Future { return n.raft.LeadershipTransferToServer(to.ID, to.Address) })
	}
	if err == nil {
		<-ctx.Done() // ends when updateLeadership sees the change and cancels lead.ctx
	}
	select {
	case <-lead.ctx.Done():
		return nil
	default:
		return fmt.Errorf("transfer leadership to %s: %w", to.ID, errors.Join(err, ctx.Err()))
	}
}

// waitReplicated waits until a member holds every entry so far. After two
// transfers to one whose replication is stuck, Raft may refuse all writes, even
// in later terms (hashicorp/raft#696).
func (n *Node) waitReplicated(ctx context.Context, id raft.ServerID) error {
	ctx, cancel := context.WithTimeout(ctx, n.scaled(leaderWaitTimeout))
	defer cancel()
	for last := n.raft.LastIndex(); ; {
		if _, matched := n.transport.Progress(id); matched >= last {
			return nil
		}
		if !ctxtime.Sleep(ctx, time.Millisecond) {
			return errors.New("the member lacks the latest log entries")
		}
	}
}

// prepareShutdown gets the latest spending committed before the node stops. A
// follower asks the leader to flush. A leader steps down and waits for the
// election to end, since its vote may be needed; if it cannot step down, it
// commits a last checkpoint.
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
		n.logger.Warn("cannot transfer leadership", "error", err)
	}
	if lead, err := n.ownLeadership(); err == nil {
		ctx, cancel := withLinkedTimeout(ctx, lead.ctx, n.scaled(callTimeout))
		defer cancel()
		if err := n.config.Limiter.Yield(ctx); err != nil {
			n.logger.Warn("cannot commit the latest spending", "error", err)
		}
	}
}
