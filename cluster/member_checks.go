package cluster

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

const (
	// The wait between two rounds of checks doubles from the first interval to the second.
	firstCheckInterval = 250 * time.Millisecond
	maxCheckInterval   = 4 * time.Second
	// maxNamed bounds the nodes that one warning lists.
	maxNamed = 8
)

// SetRootToken gives the node its root token, so that it can warn if another member has a different one.
func (n *Node) SetRootToken(token string) { n.rootTokenHash.Store(new(sha256.Sum256([]byte(token)))) }

// rootTokenDigest is equal on members with the same root token, and nil on one with none.
// It goes only to members, and is no use as a token or in another cluster.
func (n *Node) rootTokenDigest() []byte {
	hash := n.rootTokenHash.Load()
	if hash == nil {
		return nil
	}
	mac := hmac.New(sha256.New, hash[:])
	mac.Write([]byte("authd root token of " + n.network.Self().ClusterID))
	return mac.Sum(nil)[:8]
}

// watchMembers keeps the health checks about other nodes up to date, until the node stops.
func (n *Node) watchMembers() {
	if n.config.standalone() {
		return
	}
	otherCluster := n.config.Health.Register("peer_in_other_cluster", health.Warning)
	rootTokens := n.config.Health.Register("root_tokens_differ", health.Warning)
	unreachable := n.config.Health.Register("voter_unreachable", health.Warning)
	for wait := firstCheckInterval; ctxtime.Sleep(n.running, wait); wait = min(2*wait, maxCheckInterval) {
		n.yieldToHandshakes(n.leadership.Load())
		polls := n.poll(n.running, n.members())
		foreign := n.foreignPeers(polls)
		if n.running.Err() != nil {
			return
		}
		otherCluster.Set(problemWith(foreign, "these peers belong to another cluster, which counts its limits separately: %s"))
		rootTokens.Set(problemWith(n.otherRootTokens(polls), "these members have another root token than this node, so admin tokens made on one are refused on the other: %s"))
		unreachable.Set(problemWith(silentVoters(polls), "these voters do not answer, so the cluster survives fewer failures: %s"))
		n.voterCount.Store(countVoters(polls))
		n.forgetFormerMembers()
	}
}

// problemWith puts a list of nodes into format. It returns "" if the list is empty.
func problemWith(nodes []string, format string) string {
	if len(nodes) == 0 {
		return ""
	}
	slices.Sort(nodes)
	nodes = slices.Compact(nodes)
	if more := len(nodes) - maxNamed; more > 0 {
		nodes = append(nodes[:maxNamed], fmt.Sprintf("and %d more", more))
	}
	return fmt.Sprintf(format, strings.Join(nodes, ", "))
}

// memberCountProblem describes a cluster that is smaller than this node expects, which
// happens when nodes that were meant to be one cluster each bootstrapped their own.
func (n *Node) memberCountProblem() string {
	count := len(n.members())
	if count >= n.config.BootstrapExpect || !n.machine.Position().Formed {
		return ""
	}
	return fmt.Sprintf("the cluster has %d of the %d members of bootstrap_expect; nodes outside it count their limits separately",
		count, n.config.BootstrapExpect)
}

// foreignPeers returns the addresses, of members or in peers, at which a node of another cluster answers.
func (n *Node) foreignPeers(polls []memberPoll) (foreign []string) {
	if n.network.Self().ClusterID == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.running, n.scaled(probeTimeout))
	defer cancel()
	var outcomes []probeOutcome
	for _, p := range polls {
		outcomes = append(outcomes, probeOutcome{address: p.Address, err: p.err})
	}
	polled := func(address string) bool {
		return slices.ContainsFunc(polls, func(p memberPoll) bool { return p.Address == address })
	}
	probed := concurrently(slices.DeleteFunc(slices.Clone(n.config.Peers), polled), func(entry string) []probeOutcome {
		return concurrently(slices.DeleteFunc(n.resolvePeer(ctx, entry), polled), func(address string) probeOutcome {
			return n.probe(ctx, address, probeRequest{})
		})
	})
	for _, o := range append(outcomes, slices.Concat(probed...)...) {
		switch {
		case errors.Is(o.err, peer.ErrOtherCluster):
			foreign = append(foreign, o.address)
		case errors.Is(o.err, peer.ErrWrongKey):
			foreign = append(foreign, o.address+" (another cluster key)")
		}
	}
	return foreign
}

func (n *Node) otherRootTokens(polls []memberPoll) (ids []string) {
	own := n.rootTokenDigest()
	for _, p := range polls {
		theirs := p.report.RootTokenDigest
		if p.ID != n.config.NodeID && len(own) > 0 && len(theirs) > 0 && !bytes.Equal(own, theirs) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// silentVoters leaves out a voter that has missed only one round, as in a restart.
func silentVoters(polls []memberPoll) (ids []string) {
	for _, p := range polls {
		if p.Voter && !p.Reachable && time.Since(p.StableSince) >= maxCheckInterval {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

type voterCount struct{ all, reachable int }

func countVoters(polls []memberPoll) *voterCount {
	count := new(voterCount)
	for _, p := range polls {
		if p.Voter {
			count.all++
		}
		if p.Voter && p.Reachable {
			count.reachable++
		}
	}
	return count
}

// forgetFormerMembers bounds what this node remembers of others. A node with no
// leader forgets nothing, since its list of members may be out of date.
func (n *Node) forgetFormerMembers() {
	if !n.isReady() || n.leadership.Load().leader == "" {
		return
	}
	members := n.members()
	isMember := func(id string) bool {
		_, found := members.find(id)
		return found
	}
	n.network.ForgetExcept(isMember)
	n.contacts.forgetExcept(isMember)
}
