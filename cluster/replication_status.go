package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/policy"
)

// ReplicationStatus is what a node knows of its cluster's replication, without calling another node.
type ReplicationStatus struct {
	// Mode is "primary", "secondary" or "disabled".
	Mode string
	// Name is this cluster's, and Primary that of the cluster whose policy it has.
	Name, Primary string
	Epoch         uint64
	// Superseded is a later epoch that a primary has heard of, or zero.
	Superseded uint64

	// The other fields are for a secondary.

	// Connected says that the primary answers this node. Otherwise Problem says why not.
	Connected bool
	Problem   string
	// Address is where the primary last answered, at LastContact.
	Address     string
	LastContact time.Time
	// Lag is how long this node has been behind the primary, or cut off from it. LagChanges counts the changes that it is known to lack.
	Lag        time.Duration
	LagChanges uint64
}

// ReplicationStatus describes this node.
func (n *Node) ReplicationStatus() ReplicationStatus {
	r := n.replication()
	s := ReplicationStatus{Mode: "disabled", Name: r.Cluster, Primary: r.Primary.Name, Epoch: r.Primary.Epoch, Superseded: r.Superseded}
	if s.Name == "" && n.config.Replication != nil {
		s.Name = n.config.Replication.Name
	}
	switch {
	case n.follows(r):
		s.Mode = "secondary"
		s.Connected = !n.link.isCutOff()
		n.link.describe(&s, r, n.opened)
	case n.config.Replication != nil:
		s.Mode = "primary"
	}
	return s
}

func (l *primaryLink) describe(s *ReplicationStatus, r policy.Replication, started time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.Address = l.reached.address
	s.LastContact = l.reached.at
	if latest := l.reached.position; !latest.reachedBy(r) {
		s.LagChanges = latest.Sequence
		if latest.Primary == r.Primary {
			s.LagChanges -= r.Sequence
		}
	}
	switch {
	case l.reached.at.IsZero():
		s.Lag = time.Since(started)
	case !l.behind.position.reachedBy(r):
		s.Lag = time.Since(l.behind.at)
	case !s.Connected || s.LagChanges > 0:
		s.Lag = time.Since(l.reached.at)
	}
	if !s.Connected && l.last.err != nil {
		s.Problem = l.last.err.Error()
	} else if l.pullError != nil && s.LagChanges > 0 {
		s.Problem = l.pullError.Error()
	}
}

// Secondary is one secondary, as its primary sees it.
type Secondary struct {
	Name         string
	FeatureLevel int
	// LastContact is zero if no reachable member has heard from the secondary since that member started.
	LastContact time.Time
	Connected   bool
	// LagChanges counts the primary's changes that the secondary lacked at LastContact, or that came later.
	LagChanges uint64
}

// sighting is a secondary's last call to one node.
type sighting struct {
	Name     string
	Ago      time.Duration
	Position primaryPosition
}

func (n *Node) serveSightings(context.Context, none) (sightings []sighting, _ error) {
	n.served.mu.Lock()
	defer n.served.mu.Unlock()
	for name, v := range n.served.visitors {
		sightings = append(sightings, sighting{name, time.Since(v.seen), primaryPosition{v.Primary, v.Sequence}})
	}
	return sightings, nil
}

// Secondaries lists a primary's secondaries by name. It asks every member, since a secondary may call only some.
func (n *Node) Secondaries(ctx context.Context) (secondaries []Secondary) {
	r := n.replication()
	if len(r.Secondaries) == 0 {
		return nil
	}
	ctx, cancel := n.withTimeout(ctx, n.scaled(probeTimeout))
	defer cancel()
	latest := map[string]sighting{}
	for _, seen := range slices.Concat(concurrently(n.members(), func(member raft.Server) []sighting {
		sightings, _ := n.calls.sightings(ctx, targetOf(member), none{}) // a member that is down has seen none
		return sightings
	})...) {
		if other, found := latest[seen.Name]; !found || seen.Ago < other.Ago {
			latest[seen.Name] = seen
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.Secondaries)) {
		s := Secondary{Name: name, FeatureLevel: int(r.Secondaries[name]), LagChanges: r.Sequence}
		if seen, found := latest[name]; found {
			s.LastContact = time.Now().Add(-seen.Ago)
			s.Connected = seen.Ago < n.scaled(primaryTimeout)
			if seen.Position.Primary == r.Primary {
				s.LagChanges -= min(r.Sequence, seen.Position.Sequence)
			}
		}
		secondaries = append(secondaries, s)
	}
	return secondaries
}

// maxLag is how long a secondary may be behind a primary that answers before its health says so.
const maxLag = 10 * time.Second

// replicationChecks spares checkReplication a walk over a policy that has not changed.
type replicationChecks struct {
	state *policy.State
	// lacking counts the backends and shares that were missing from state.
	lacking int
}

func (n *Node) checkReplication(last *replicationChecks) {
	set := func(name string, fails bool, problem string) {
		if !fails {
			problem = ""
		}
		n.config.Health.Register(name, health.Warning).Set(problem)
	}
	s := n.ReplicationStatus()
	state := n.View().State
	own := policy.ReplicationOf(state)
	meanwhile := "it serves from its last copy of the policy, and refuses changes"
	if !state.Seeded() {
		meanwhile = "it serves nothing until it has its first copy of the policy"
	}
	set("primary_unreachable", s.Mode == "secondary" && !s.Connected && s.Problem != "", fmt.Sprintf("replication: %s; %s", s.Problem, meanwhile))
	set("behind_primary", s.Connected && s.Lag > maxLag,
		strings.TrimSuffix(fmt.Sprintf("replication: this node has been behind the primary for over %s: %s", maxLag, s.Problem), ": "))
	set("primary_superseded", s.Mode == "primary" && s.Superseded > 0, fmt.Sprintf(
		"replication: another cluster was promoted to primary, at epoch %d; secondaries refuse this one, and changes made here are lost when it follows the new primary", s.Superseded))
	set("replication_name_differs", own.Cluster != "" && n.config.Replication != nil && n.config.Replication.Name != own.Cluster,
		fmt.Sprintf("replication: the leader calls this cluster %q, and this node has another replication.name", own.Cluster))

	if state.Same(last.state, policy.KindBackend, policy.KindRateLimit, policy.KindConcurrency) && policy.ReplicationOf(last.state).Cluster == own.Cluster {
		return
	}
	last.state = state
	missing := policy.MissingBackends(state)
	set("local_backend_missing", len(missing) > 0, fmt.Sprintf("replication: backends that are in use (%d) were local to a primary, so this cluster needs its own; `authd backend list` has them, with no servers", len(missing)))
	unshared := policy.QuotasWithoutShare(state)
	set("cluster_share_missing", len(unshared) > 0, fmt.Sprintf("replication: the cluster_shares of some quotas (%d) leave out this cluster, %q, so they admit almost nothing here", len(unshared), own.Cluster))
	if lacking := len(missing) + len(unshared); lacking != last.lacking {
		last.lacking = lacking
		if lacking == 0 {
			return
		}
		// sys/health needs no token, so only the log has the names.
		const maxNamed = 10
		n.logger.Warn("this cluster lacks local backends or shares of quotas", "backends", missing[:min(len(missing), maxNamed)], "quotas", fmt.Sprint(unshared[:min(len(unshared), maxNamed)]))
	}
}
