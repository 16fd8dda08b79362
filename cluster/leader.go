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

// reign is a span in which this node knows of one leader, or of none.
type reign struct {
	leader string
	term   uint64
	since  time.Time
	lasts  context.Context
	end    context.CancelFunc
	// open is set on the leader once it has applied all of earlier terms.
	open atomic.Bool
}

func newReign(running context.Context, leader string, term uint64) *reign {
	r := &reign{leader: leader, term: term, since: time.Now()}
	r.lasts, r.end = context.WithCancel(running)
	return r
}

// followLeaders is the only writer of n.reign.
func (n *Node) followLeaders() {
	// A dropped observation loses nothing, since one is still waiting and the
	// loop reads the present state. Raft announces no change of term alone.
	changed := make(chan raft.Observation, 1)
	n.raft.RegisterObserver(raft.NewObserver(changed, false, nil))
	for {
		n.noteLeader()
		select {
		case <-changed:
		case <-time.After(electionTimeout / 2):
		case <-n.running.Done():
			n.config.Limiter.SetLeader("", n.raft.CurrentTerm())
			return
		}
	}
}

func (n *Node) noteLeader() {
	_, id := n.raft.LeaderWithID()
	leader := string(id)
	term := n.raft.CurrentTerm()
	previous := n.reign.Load()
	if leader == previous.leader && (leader == "" || term == previous.term) {
		return
	}
	next := newReign(n.running, leader, term)
	n.reign.Store(next)
	previous.end()
	n.config.Limiter.SetLeader(leader, term)
	if leader == "" {
		n.logger.Info("no leader", "previous", previous.leader)
		return
	}
	n.transport.NoteLeader(id)
	n.logger.Info("new leader", "leader", leader, "term", term)
	if leader == n.config.NodeID {
		n.workers.Go(func() { n.takeOffice(next) })
	}
}

// takeOffice opens the ledger once this leader has applied every earlier entry.
// A mark serves as Raft's barrier would, and unlike it is seen by the machine.
func (n *Node) takeOffice(r *reign) {
	for n.mark(r.lasts, fsm.Mark, r.term) != nil {
		if !ctxtime.Sleep(r.lasts, retryInterval) {
			return
		}
	}
	n.office.Lock()
	defer n.office.Unlock()
	n.openLedger(r)
	r.open.Store(true)
}

func (n *Node) openLedger(r *reign) {
	if r.lasts.Err() == nil {
		n.config.Limiter.Lead(r.term)
	}
}

// leading returns this node's own reign, once it is open.
func (n *Node) leading() (*reign, error) {
	if r := n.reign.Load(); r.open.Load() && r.lasts.Err() == nil {
		return r, nil
	}
	return nil, errNotLeader
}

// confirm proves that this node still led after the call began: a majority of
// voters have seen no later term. Raft's VerifyLeader will not do, because it
// counts non-voters, and heartbeats that were sent before the call.
func (n *Node) confirm(ctx context.Context) (*reign, error) {
	r, err := n.leading()
	if err != nil {
		return nil, err
	}
	// Stragglers finish by themselves, which keeps their connections pooled.
	asking, cancel := within(context.Background(), r.lasts, leaderPatience)
	voters := n.members().voters()
	needed := len(voters)/2 + 1
	// Each call to a silent voter would leave a connection hanging, and slow its return.
	if near := slices.DeleteFunc(slices.Clone(voters), n.outOfTouch); len(near) >= needed {
		voters = near
	}
	agreed := make(chan bool, len(voters))
	go func() {
		defer cancel()
		concurrently(voters, func(voter raft.Server) none {
			answer, err := n.calls.report(asking, targetOf(voter), none{})
			agreed <- err == nil && answer.Term <= r.term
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
			return r, nil
		}
	}
	return nil, errNotLeader
}

// outOfTouch tells a leader that a member does not answer its heartbeats.
func (n *Node) outOfTouch(member raft.Server) bool {
	inTouch, _ := n.transport.Progress(member.ID)
	return !inTouch && string(member.ID) != n.config.NodeID
}

// watchLeader gives up a silent leader on time. Raft looks only at random
// intervals, and would take up to three times as long.
func (n *Node) watchLeader() {
	for wait := electionTimeout; ctxtime.Sleep(n.running, wait); {
		wait = electionTimeout - time.Since(n.raft.LastContact())
		if wait > 0 {
			continue
		}
		wait = electionTimeout / 10
		if _, leader := n.raft.LeaderWithID(); leader != "" && n.raft.State() == raft.Follower {
			n.expireLeader()
		}
	}
}

// expireLeader makes a follower check at once whether its leader has timed
// out, which Raft does whenever the timeout is lowered.
func (n *Node) expireLeader() {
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
	return n.onLeader(ctx, func(r *reign) error {
		if first == 0 {
			first = r.term
		}
		if r.term > first {
			return nil
		}
		if _, err := callLeader(ctx, n, r, n.calls.stepDown, r.term); err != nil {
			return repeatable(err)
		}
		return errNotLeader // look again, for the successor
	})
}

func (n *Node) serveStepDown(_ context.Context, term uint64) (none, error) {
	r, err := n.leading()
	if err != nil || r.term != term {
		return none{}, errNotLeader
	}
	return none{}, n.handOver(r)
}

var errNoSuccessor = fmt.Errorf("%w: no other voter is in touch to take over", ErrInvalid)

// handOver ends a reign on purpose, or leaves it as it was.
func (n *Node) handOver(r *reign) error {
	ctx, cancel := context.WithTimeout(r.lasts, callTimeout)
	defer cancel()
	n.office.Lock()
	defer n.office.Unlock()
	successor, err := n.successor(ctx)
	if err != nil {
		return err
	}
	if err = n.config.Limiter.Yield(ctx); err == nil {
		err = n.transfer(ctx, r, successor)
	}
	if err != nil {
		n.openLedger(r)
	}
	return err
}

// successor picks the first voter to show that it has applied the log so far.
func (n *Node) successor(ctx context.Context) (raft.Server, error) {
	ctx, cancel := context.WithTimeout(ctx, leaderPatience)
	defer cancel()
	index := n.machine.Position().Index
	candidates := n.members().voters().without(n.config.NodeID)
	fit := make(chan *raft.Server, len(candidates))
	for _, candidate := range candidates {
		go func() {
			if _, err := n.calls.await(ctx, targetOf(candidate), index); err != nil {
				fit <- nil
			} else {
				fit <- &candidate
			}
		}()
	}
	for range candidates {
		if server := <-fit; server != nil {
			return *server, nil
		}
	}
	return raft.Server{}, errNoSuccessor
}

func (n *Node) transfer(ctx context.Context, r *reign, to raft.Server) error {
	n.logger.Info("handing over leadership", "to", to.ID)
	err := n.awaitWholeLog(ctx, to.ID)
	if err == nil {
		err = n.await(ctx, func() raft.Future { return n.raft.LeadershipTransferToServer(to.ID, to.Address) })
	}
	if err == nil {
		<-ctx.Done() // noteLeader is about to end the reign
	}
	select {
	case <-r.lasts.Done():
		return nil
	default:
		return fmt.Errorf("hand over to %s: %w", to.ID, errors.Join(err, ctx.Err()))
	}
}

// awaitWholeLog waits until a member holds every entry so far. After two
// transfers to one whose replication is stuck, Raft may refuse all writes, even
// in later terms (hashicorp/raft#696).
func (n *Node) awaitWholeLog(ctx context.Context, id raft.ServerID) error {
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

// retire leaves office before the node stops. The node then stays until the
// election is over, since its vote may be needed.
func (n *Node) retire(ctx context.Context) {
	if r := n.reign.Load(); r.leader != n.config.NodeID {
		n.flushBeforeLeaving(ctx, r)
		return
	}
	err := n.StepDown(ctx)
	if err == nil {
		return
	}
	if !errors.Is(err, ErrInvalid) {
		n.logger.Warn("cannot hand over leadership", "error", err)
	}
	if r, err := n.leading(); err == nil {
		ctx, cancel := within(ctx, r.lasts, callTimeout)
		defer cancel()
		if err := n.config.Limiter.Yield(ctx); err != nil {
			n.logger.Warn("cannot commit the latest spending", "error", err)
		}
	}
}
