package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
)

// levelPollInterval is how often the leader of a cluster below its own feature level asks whether all members are upgraded.
const levelPollInterval = 250 * time.Millisecond

// level returns the cluster's feature level, as far as this node has applied the log.
func (n *Node) level() feature.Level { return n.machine.Position().Level.OrFirst() }

// raiseLevelWhenUpgraded runs until the cluster has this node's level.
func (n *Node) raiseLevelWhenUpgraded() {
	for n.level() < n.config.level && ctxtime.Sleep(n.running, levelPollInterval) {
		if lead, err := n.ownLeadership(); err == nil && n.machine.Position().Formed && !slices.ContainsFunc(n.members(), n.isUnreachable) {
			_ = n.raiseLevel(lead) // the next round tries again
		}
	}
}

// raiseLevel raises the cluster's level to the lowest among its members and its secondaries.
// It asks the members afresh, because a member that was upgraded may have gone back since.
func (n *Node) raiseLevel(lead *leadership) error {
	// No older node may join between the poll and the commit.
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	lowest := n.config.level
	for _, p := range n.pollMembers(lead.ctx, n.members()) {
		if !p.Reachable {
			return fmt.Errorf("member %q is unreachable, so its feature level is unknown", p.ID)
		}
		lowest = min(lowest, feature.Level(p.FeatureLevel))
	}
	for _, level := range n.replication().Secondaries {
		lowest = min(lowest, level)
	}
	if lowest <= n.level() {
		return nil
	}
	if _, err := n.commit(lead.ctx, fsm.RaiseLevelEntry(lead.term, lowest)); err != nil {
		return err
	}
	n.logger.Info("raised the cluster's feature level; older releases can no longer be members", "level", lowest)
	return nil
}

// checkLevel returns an error that wraps a *feature.Error if the cluster may not
// use a feature yet. The node that takes a write must call it, because a leader of
// the first release appends forwarded writes without reading them.
func (n *Node) checkLevel(ctx context.Context, need feature.Need) error {
	// If every member is upgraded, the leader is about to raise the level.
	for deadline := time.Now().Add(n.scaled(leaderWaitTimeout)); ; {
		if feature.Check(need, n.level()) == nil {
			return nil
		}
		if err := n.syncWithLeader(ctx, appliedIndex); err != nil {
			return err
		}
		outdated := append(n.membersBelow(ctx, need.Level), n.secondariesBelow(need.Level)...)
		err := feature.Check(need, n.level())
		switch {
		case err == nil:
			return nil
		case len(outdated) > 0:
			return fmt.Errorf("%w; upgrade these members first: %s", err, strings.Join(outdated, ", "))
		case time.Now().After(deadline) || !ctxtime.Sleep(ctx, retryInterval):
			return fmt.Errorf("%w; the leader has not raised the level yet, so try again", err)
		}
	}
}

// membersBelow names the members that are not known to support a level.
func (n *Node) membersBelow(ctx context.Context, level feature.Level) (names []string) {
	for _, p := range n.pollMembers(ctx, n.members()) {
		switch {
		case !p.Reachable:
			names = append(names, p.ID+" (unreachable, so its level is unknown)")
		case feature.Level(p.FeatureLevel) < level:
			names = append(names, fmt.Sprintf("%s (level %d)", p.ID, p.FeatureLevel))
		}
	}
	return names
}

// CheckFeatureLevel returns the rejection of a command that uses a feature above the
// cluster's level, or nil. [Node.Write] makes this check itself; a dry run calls it.
func (n *Node) CheckFeatureLevel(ctx context.Context, command policy.Command) (*policy.Error, error) {
	need, user := policy.NeedOf(command)
	err := n.checkLevel(ctx, need)
	if errors.As(err, new(*feature.Error)) {
		return &policy.Error{Code: policy.Invalid, Ref: user, Field: need.Field, Message: err.Error()}, nil
	}
	return nil, err
}

// checkSnapshotLevel refuses to restore a snapshot of a higher level than the cluster's.
func (n *Node) checkSnapshotLevel(ctx context.Context, snapshot []byte) error {
	level, err := fsm.LevelOf(snapshot)
	if err != nil {
		return badSnapshot(err)
	}
	err = n.checkLevel(ctx, feature.Need{Level: level, Feature: "the snapshot's format"})
	if errors.As(err, new(*feature.Error)) {
		return badSnapshot(err)
	}
	return err
}
