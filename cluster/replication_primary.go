package cluster

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// pullWait is how long a primary holds a pull while nothing changes.
	pullWait = time.Second
	// nameHold is how long after its last call a secondary's name is refused to another cluster.
	nameHold = 3 * time.Second

	// Every node keeps its latest states, so that a secondary that turns to it from another node need not get the whole policy.
	maxRecentStates = 64
	recentStateLife = 30 * time.Second
	// servedStateLife is how long a node keeps the states of a secondary that no longer calls it.
	servedStateLife = 10 * time.Minute
	// maxVisitors leaves room for clusters that call and are refused.
	maxVisitors = 256
)

// servedStates is what one node of a primary remembers of its secondaries. States share most of their memory.
type servedStates struct {
	mu sync.Mutex
	// recent is oldest first.
	recent []keptState
	// visitors is keyed by the secondary's name.
	visitors map[string]visitor
}

type keptState struct {
	state *policy.State
	at    time.Time
}

type visitor struct {
	greeting
	seen time.Time
	// had is the state that the secondary had at its last pull, and sent the one that it was then sent. Either may be nil.
	had, sent *policy.State
	pulled    time.Time
}

// keep is given each state that the node applies.
func (s *servedStates) keep(state *policy.State) {
	if len(policy.ReplicationOf(state).Secondaries) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent = append(s.recent, keptState{state, time.Now()})
	s.recent = slices.Delete(s.recent, 0, max(0, len(s.recent)-maxRecentStates))
}

func (s *servedStates) forgetOld(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The newest state before a change stays for as long as that change does.
	for len(s.recent) > 1 && now.Sub(s.recent[1].at) > recentStateLife {
		s.recent = slices.Delete(s.recent, 0, 1)
	}
	for name, v := range s.visitors {
		if v.sent != nil && now.Sub(v.pulled) > servedStateLife {
			v.had = nil
			v.sent = nil
			s.visitors[name] = v
		}
		if len(s.visitors) >= maxVisitors && now.Sub(v.seen) > nameHold {
			delete(s.visitors, name)
		}
	}
}

// find returns the state with a stamp, or nil.
func (s *servedStates) find(name, stamp string) *policy.State {
	s.mu.Lock()
	defer s.mu.Unlock()
	candidates := []*policy.State{s.visitors[name].sent, s.visitors[name].had}
	for _, kept := range s.recent {
		candidates = append(candidates, kept.state)
	}
	for _, state := range candidates {
		if state != nil && policy.ReplicationOf(state).Stamp == stamp {
			return state
		}
	}
	return nil
}

func (s *servedStates) noteCall(from greeting) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	v, known := s.visitors[from.Name]
	switch {
	case known && v.ClusterID != from.ClusterID && time.Since(v.seen) < nameHold:
		return fmt.Errorf("%w: another secondary is called %q too; give each cluster its own replication.name", ErrInvalid, from.Name)
	case !known && len(s.visitors) >= maxVisitors:
		return fmt.Errorf("%w: too many clusters call this primary", ErrInvalid)
	case s.visitors == nil:
		s.visitors = map[string]visitor{}
	}
	v.greeting = from
	v.seen = time.Now()
	s.visitors[from.Name] = v
	return nil
}

func (s *servedStates) notePull(name string, had, sent *policy.State) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v, known := s.visitors[name]; known {
		v.had = had
		v.sent = sent
		v.pulled = time.Now()
		s.visitors[name] = v
	}
}

// admitCaller returns the primary's latest policy, or why it does not serve the caller. It asks the leader,
// so that a node that is cut off from its own cluster never takes a secondary back in time.
func (n *Node) admitCaller(ctx context.Context, from greeting) (*policy.State, error) {
	if !n.isReady() {
		return nil, fmt.Errorf("%w: the node is starting", ErrNoQuorum)
	}
	view, err := n.Read(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: %s", ErrNoQuorum, "the primary's node cannot read its policy: "+err.Error())
	}
	name := n.config.Replication.Name
	r := policy.ReplicationOf(view.State)
	switch {
	case from.Name == "" || policy.ValidateName(from.Name) != nil:
		return nil, fmt.Errorf("%w: the caller's cluster has no valid name", ErrInvalid)
	case n.follows(r):
		return nil, fmt.Errorf("%w: cluster %q is a secondary itself", ErrInvalid, name)
	case n.level() < policy.ReplicationLevel:
		return nil, fmt.Errorf("%w: replication needs feature level %d, and cluster %q is at level %d; upgrade all of its members", ErrInvalid, policy.ReplicationLevel, name, n.level())
	case !r.IsPrimary() || !view.State.Seeded():
		return nil, fmt.Errorf("%w: cluster %q has no policy to replicate yet", ErrInvalid, name)
	case from.Name == r.Cluster:
		return nil, fmt.Errorf("%w: the primary is called %q too; give each cluster its own replication.name", ErrInvalid, from.Name)
	case from.Primary.Epoch > max(r.Primary.Epoch, r.Superseded):
		return view.State, markUnsent(n.changeReplication(ctx, policy.ReplicationChange{Superseded: from.Primary.Epoch}))
	}
	return view.State, nil
}

// markUnsent is for the error of a step before a forwarded write, which tells the secondary that the write had no effect.
func markUnsent(err error) error {
	if err == nil || errors.Is(err, ErrInvalid) {
		return err
	}
	return fmt.Errorf("%w: %s", ErrNoQuorum, err.Error())
}

func (n *Node) servePrimaryPosition(ctx context.Context, from greeting) (primaryPosition, error) {
	state, err := n.admitCaller(ctx, from)
	if err != nil {
		return primaryPosition{}, err
	}
	if !from.IsPrimary && from.Primary.Epoch <= policy.ReplicationOf(state).Primary.Epoch {
		err = n.served.noteCall(from)
	}
	return positionOf(state), err
}

// admitSecondary is admitCaller for a call that only a secondary of this primary may make. It records the secondary's level.
func (n *Node) admitSecondary(ctx context.Context, from greeting) error {
	state, err := n.admitCaller(ctx, from)
	if err != nil {
		return err
	}
	r := policy.ReplicationOf(state)
	switch {
	case from.Primary.Epoch > r.Primary.Epoch:
		return fmt.Errorf("%w: cluster %q is an old primary", ErrInvalid, r.Cluster)
	case from.Level < n.level():
		return fmt.Errorf("%w: the primary is at feature level %d, and cluster %q at level %d; upgrade all of its members", ErrInvalid, n.level(), from.Name, from.Level)
	}
	if err := n.served.noteCall(from); err != nil || from.Level == r.Secondaries[from.Name] {
		return err
	}
	return markUnsent(n.changeReplication(ctx, policy.ReplicationChange{Secondary: &policy.SecondaryLevel{Name: from.Name, Level: from.Level}}))
}

func (n *Node) servePull(ctx context.Context, request pullRequest) (pullReply, error) {
	if err := n.admitSecondary(ctx, request.From); err != nil {
		return pullReply{}, err
	}
	name := request.From.Name
	had := n.View().State
	if policy.ReplicationOf(had).Stamp != request.Stamp {
		had = n.served.find(name, request.Stamp)
	}
	state := n.awaitOtherState(ctx, request.Stamp)
	if !policy.ReplicationOf(state).IsPrimary() {
		return pullReply{}, fmt.Errorf("%w: the cluster is no longer the primary", ErrInvalid)
	}
	n.served.notePull(name, had, state)
	if policy.ReplicationOf(state).Stamp == request.Stamp {
		return pullReply{}, nil
	}
	if had == nil {
		n.logger.Info("sending the whole policy to a secondary", "cluster", name)
		had = policy.NewState()
	}
	delta, err := compressDelta(policy.DeltaBetween(had, state))
	return pullReply{Delta: delta}, err
}

// awaitOtherState returns the node's policy once it has another stamp, or after pullWait.
func (n *Node) awaitOtherState(ctx context.Context, stamp string) *policy.State {
	ctx, cancel := n.withTimeout(ctx, pullWait)
	defer cancel()
	_ = n.awaitReplication(ctx, func(r policy.Replication) bool { return r.Stamp != stamp }) // the caller compares
	return n.View().State
}

// awaitReplication waits until this node's policy meets a condition.
func (n *Node) awaitReplication(ctx context.Context, holds func(policy.Replication) bool) error {
	for {
		applied := n.machine.Position().Index
		if holds(n.replication()) {
			return nil
		}
		if err := n.machine.Await(ctx, applied+1); err != nil {
			return err
		}
	}
}

func compressDelta(delta *policy.Delta) ([]byte, error) {
	encoded, err := policy.EncodeDelta(delta)
	if err != nil {
		return nil, err
	}
	var compressed bytes.Buffer
	w, err := gzip.NewWriterLevel(&compressed, gzip.BestSpeed)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(encoded)
	err = errors.Join(err, w.Close())
	return compressed.Bytes(), err
}

func (n *Node) serveForwardedWrite(ctx context.Context, request forwardedWrite) (forwardedReply, error) {
	if err := n.admitSecondary(ctx, request.From); err != nil {
		return forwardedReply{}, err
	}
	command, err := policy.DecodeCommand(request.Command)
	switch {
	case err != nil:
		return forwardedReply{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	case command.Replication != nil || (command.Files != nil && command.Files.Occasion == policy.Seed):
		return forwardedReply{}, fmt.Errorf("%w: a secondary cannot make this change", ErrInvalid)
	}
	command.Origin.Cluster = request.From.Name
	command.Origin.PrimaryProcess = n.config.ProcessID
	command.Origin.Time = n.originOf(ctx).Time
	result, err := n.writeHere(ctx, command)
	if err != nil {
		return forwardedReply{}, err
	}
	encoded, err := json.Marshal(result)
	return forwardedReply{Result: encoded, Position: positionOf(n.View().State)}, err
}
