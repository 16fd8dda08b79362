package cluster

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	defaultDeadVoterTimeout    = 24 * time.Hour
	defaultDeadNonVoterTimeout = 10 * time.Minute
	sweepInterval              = 250 * time.Millisecond
)

// contact is what this node has seen of one member.
type contact struct {
	// last is when the member last answered. It is zero if it never has.
	last      time.Time
	reachable bool
	// since is when reachable took its value.
	since time.Time
}

// contacts is kept on every node, so that a change of leader does not start a dead member's timeout again.
type contacts struct {
	mu   sync.Mutex // guards byID
	byID map[string]contact
}

// note records whether a member answers now, and returns the result.
func (c *contacts) note(id string, reachable bool) contact {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byID == nil {
		c.byID = map[string]contact{}
	}
	seen, found := c.byID[id]
	if !found || seen.reachable != reachable {
		seen.since = time.Now()
	}
	seen.reachable = reachable
	if reachable {
		seen.last = time.Now()
	}
	c.byID[id] = seen
	return seen
}

func (c *contacts) forgetExcept(keep func(id string) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.byID, func(id string, _ contact) bool { return !keep(id) })
}

// sweepMembers removes dead members while this node leads, until it stops.
func (n *Node) sweepMembers() {
	logger := logdedup.Logger(n.logger)
	for ctxtime.Sleep(n.running, sweepInterval) {
		lead, err := n.ownLeadership()
		// A new leader has not yet heard which members answer.
		if err != nil || time.Since(lead.since) < n.scaled(leaderWaitTimeout) {
			continue
		}
		if err := n.sweep(lead); err != nil && lead.ctx.Err() == nil {
			logger.Warn("cannot remove a dead member", "error", err)
		}
	}
}

// sweep removes the members that have been silent for too long. It also takes the
// vote of a stopped member that had to keep it, once there are enough other voters.
func (n *Node) sweep(lead *leadership) error {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	ctx, cancel := context.WithTimeout(lead.ctx, n.scaled(callTimeout))
	defer cancel()
	if err := n.recordEarlierExpiries(ctx, lead); err != nil {
		return err
	}
	for _, member := range n.members().without(n.config.NodeID) {
		id := string(member.ID)
		voter := member.Suffrage == raft.Voter
		dead := n.isDead(member)
		stopped := n.isUnreachable(member) && n.machine.Position().IsStopped(id)
		var err error
		switch {
		case dead && (!voter || n.canSpareVoter(ctx, id)):
			err = n.expire(ctx, lead, member.ID)
		case stopped && voter && n.canSpareVoter(ctx, id):
			err = n.demoteStopped(ctx, id)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isDead reports, on the leader, whether a member has been silent for dead_server_timeout.
func (n *Node) isDead(member raft.Server) bool {
	seen := n.contacts.note(string(member.ID), !n.isUnreachable(member))
	return !seen.reachable && time.Since(seen.since) >= n.config.deadTimeout(member.Suffrage)
}

func (c *Config) deadTimeout(suffrage raft.ServerSuffrage) time.Duration {
	if suffrage == raft.Voter {
		return cmp.Or(c.DeadServerTimeout, defaultDeadVoterTimeout)
	}
	return cmp.Or(c.DeadServerTimeout, defaultDeadNonVoterTimeout)
}

// expire removes a dead member, and records that it may rejoin with its data.
//
// Below presenceLevel the log cannot hold that record, and a dead member keeps the level
// from rising. So if only dead members do, it is removed first and recorded afterwards.
func (n *Node) expire(ctx context.Context, lead *leadership, id raft.ServerID) error {
	switch {
	case n.level() >= presenceLevel:
		if err := n.setPresence(ctx, lead, string(id), fsm.Expired, "member was silent for dead_server_timeout"); err != nil {
			return err
		}
	case !n.liveMembersSupport(presenceLevel):
		return nil
	case !slices.Contains(n.unrecordedExpiries, string(id)):
		n.unrecordedExpiries = append(n.unrecordedExpiries, string(id))
	}
	return n.changeMembership(ctx, "dead member removed", id, func() raft.Future { return n.raft.RemoveServer(id, 0, n.scaled(callTimeout)) })
}

func (n *Node) liveMembersSupport(level feature.Level) bool {
	return !slices.ContainsFunc(n.members(), func(member raft.Server) bool {
		return !n.isDead(member) && n.memberIdentity(string(member.ID)).Level < level
	})
}

func (n *Node) recordEarlierExpiries(ctx context.Context, lead *leadership) error {
	for len(n.unrecordedExpiries) > 0 && n.level() >= presenceLevel {
		if err := n.setPresence(ctx, lead, n.unrecordedExpiries[0], fsm.Expired, "member was silent for dead_server_timeout"); err != nil {
			return err
		}
		n.unrecordedExpiries = n.unrecordedExpiries[1:]
	}
	return nil
}

// mayRejoin reports whether a node that is no member may join with its data. The caller holds membershipMu.
func (n *Node) mayRejoin(id string) bool {
	return n.machine.Position().IsExpired(id) || slices.Contains(n.unrecordedExpiries, id)
}

// forbidRejoin makes a node need an empty data directory once it is no member. The caller holds membershipMu.
func (n *Node) forbidRejoin(ctx context.Context, lead *leadership, id string) error {
	n.unrecordedExpiries = slices.DeleteFunc(n.unrecordedExpiries, func(other string) bool { return other == id })
	if !n.machine.Position().IsExpired(id) {
		return nil
	}
	return n.setPresence(ctx, lead, id, fsm.Present, "member may no longer rejoin with its data")
}
