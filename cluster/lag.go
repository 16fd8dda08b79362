package cluster

import (
	"fmt"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

const (
	lagCheckInterval = time.Second
	// applyTimeout is how long a follower may apply nothing while its leader is ahead.
	applyTimeout = 10 * time.Second
)

// lagWatch follows a node's applied index against its leader's.
type lagWatch struct {
	applied uint64
	// stuckSince is when the leader went past applied, or zero if it has not.
	stuckSince time.Time
}

// observe takes both indexes, and returns for how long the node has applied none
// of the leader's new entries. leaderApplied is zero if the leader did not answer.
func (w *lagWatch) observe(applied, leaderApplied uint64, now time.Time) time.Duration {
	if applied != w.applied {
		*w = lagWatch{applied: applied}
	}
	if leaderApplied <= applied {
		return 0
	}
	if w.stuckSince.IsZero() {
		w.stuckSince = now.Add(-lagCheckInterval) // it began at some time after the last check
	}
	return now.Sub(w.stuckSince)
}

// watchLag takes a node out of service while it hears from the leader but applies
// nothing, whatever the cause. Such a node still admits a user who was deleted.
// It stays out until it applies again, even if the leader is lost meanwhile.
func (n *Node) watchLag() {
	check := n.config.Health.Register("replication_stalled", health.Unhealthy)
	var watch lagWatch
	for ctxtime.Sleep(n.running, lagCheckInterval) {
		leaderApplied := n.askLeaderApplied()
		applied := n.machine.Position().Index
		if applied != watch.applied {
			check.Set("")
		}
		if stuck := watch.observe(applied, leaderApplied, time.Now()); stuck >= n.scaled(applyTimeout) {
			check.Set(fmt.Sprintf("replication has stalled: this node has applied none of the leader's new entries for %s, so its policy may be stale; check its disk",
				stuck.Round(time.Second)))
		}
	}
}

// askLeaderApplied returns the leader's applied index, or zero if no leader answers.
func (n *Node) askLeaderApplied() uint64 {
	lead := n.leadership.Load()
	if lead.leader == "" {
		return 0
	}
	ctx, cancel := n.withTimeout(n.running, n.scaled(leaderWaitTimeout))
	defer cancel()
	report, err := callLeader(ctx, n, lead, n.calls.report, none{})
	if err != nil {
		return 0
	}
	return report.Applied
}

// failingChecks names the health checks that take this node out of service, for
// other nodes to list.
func (n *Node) failingChecks() string {
	var names []string
	for _, result := range n.config.Health.Results() {
		if result.Problem != "" && result.Severity >= health.Unhealthy {
			names = append(names, result.Name)
		}
	}
	return strings.Join(names, ",")
}
