package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/policy"
)

// Members check that they hold the same policy. A Compare entry makes every node keep
// its policy as it is at that index. Each node then asks the others for their digest
// of it, and decides for itself whether it is the one that differs.

const (
	digestPollInterval = 100 * time.Millisecond
	// digestAfterChange is the least time between two comparisons that changes of the
	// policy cause. Each costs one log entry, and a hash of the whole policy on every node.
	digestAfterChange = 10 * time.Second
	// digestWhenIdle is the time between comparisons of a policy that does not change.
	digestWhenIdle = 5 * time.Minute
)

var (
	errNoSample      = errors.New("the node has no digest of the policy at that index")
	errPolicyDiffers = errors.New("this node's policy differs from the cluster's, so call another node")
)

// memberDigest is one member's part in a comparison.
type memberDigest struct {
	id    string
	voter bool
	// answered is false for a member that is down, or that has no sample at the index.
	answered bool
	digest   policy.Fingerprint
}

// compareDigests takes part in each comparison, and asks for one when this node
// has started, when the policy has changed, and otherwise now and then.
func (n *Node) compareDigests() {
	differs := n.config.Health.Register("policy_differs", health.Fatal)
	othersDiffer := n.config.Health.Register("member_policy_differs", health.Warning)
	var (
		// compared is the index up to which samples are done with. That includes those that
		// the node replayed while it caught up, which the others no longer have.
		compared   uint64
		comparedAt time.Time
		// conclusive says that a majority of the voters agreed in the last comparison.
		conclusive bool
	)
	// A node can be ready before the first round, which would then take a replayed sample for a new one.
	select {
	case <-n.ready:
		compared = n.machine.Position().Index
	case <-n.running.Done():
	}
	for ctxtime.Sleep(n.running, digestPollInterval) {
		position := n.machine.Position()
		if position.Level < fsm.Levels[fsm.Compare] || len(position.Members) < 2 {
			compared = position.Index
			continue
		}
		sample := n.machine.Sample()
		switch age := time.Since(comparedAt); {
		case sample.Index > compared:
			compared = sample.Index
			comparedAt = time.Now()
			conclusive = n.checkDigests(sample, differs, othersDiffer)
		case age > digestWhenIdle || ((position.PolicyIndex > compared || !conclusive) && age > digestAfterChange):
			n.requestComparison(position.Index)
		case n.policyDiffers.Load() && n.Status().IsLeader():
			// A leader's snapshots would carry its policy to other members.
			_ = n.StepDown(n.running) // the next round tries again
		}
	}
}

func (n *Node) requestComparison(after uint64) {
	if lead := n.leadership.Load(); lead.leader != "" {
		_, _ = callLeader(n.running, n, lead, n.calls.compare, after) // the next round asks again
	}
}

// serveCompare commits a Compare entry, unless there is one after the index already.
func (n *Node) serveCompare(ctx context.Context, after uint64) (none, error) {
	lead, err := n.ownLeadership()
	if err != nil || n.machine.Sample().Index > after {
		return none{}, err
	}
	return none{}, n.commitMarker(ctx, fsm.Compare, lead.term)
}

func (n *Node) serveDigest(ctx context.Context, index uint64) (policy.Fingerprint, error) {
	if err := n.waitApplied(ctx, index); err != nil {
		return policy.Fingerprint{}, err
	}
	sample := n.machine.Sample()
	if sample.Index != index {
		return policy.Fingerprint{}, errNoSample
	}
	return sample.Digest(), nil
}

// checkDigests sets the two health checks from the members' digests of one sample.
// It reports whether a majority of the voters agree.
func (n *Node) checkDigests(sample fsm.Sample, differs, othersDiffer *health.Check) bool {
	own := sample.Digest()
	ctx, cancel := n.withTimeout(n.running, n.scaled(leaderWaitTimeout))
	defer cancel()
	digests := concurrently(n.members(), func(member raft.Server) memberDigest {
		digest, err := n.calls.digest(ctx, targetOf(member), sample.Index)
		return memberDigest{id: string(member.ID), voter: member.Suffrage == raft.Voter, answered: err == nil, digest: digest}
	})
	var dissenters []string
	for _, d := range digests {
		if d.answered && d.digest != own {
			dissenters = append(dissenters, d.id)
		}
	}
	trusted, byMajority := trustedDigest(digests, n.leadership.Load().leader)
	wrong := trusted != nil && *trusted != own
	// A node that was found to differ serves again only once a majority agrees with it.
	if !wrong && !byMajority && n.policyDiffers.Load() {
		return false
	}
	var ownProblem, othersProblem string
	if wrong {
		ownProblem = fmt.Sprintf("this node's policy differs from that of %s at log index %d, so it refuses all requests; stop it, empty its data_dir and start it again",
			strings.Join(dissenters, ", "), sample.Index)
	} else if len(dissenters) > 0 {
		othersProblem = fmt.Sprintf("the policy of %s differs from this node's at log index %d", strings.Join(dissenters, ", "), sample.Index)
	}
	n.policyDiffers.Store(wrong)
	differs.Set(ownProblem)
	othersDiffer.Set(othersProblem)
	return byMajority
}

// trustedDigest returns the digest that a majority of the voters have, or failing
// that the leader's. It is nil if there is no majority and the leader did not answer.
func trustedDigest(digests []memberDigest, leader string) (trusted *policy.Fingerprint, byMajority bool) {
	voters := slices.DeleteFunc(slices.Clone(digests), func(d memberDigest) bool { return !d.voter })
	votes := map[policy.Fingerprint]int{}
	for _, d := range voters {
		if !d.answered {
			continue
		}
		votes[d.digest]++
		if votes[d.digest] > len(voters)/2 {
			return &d.digest, true
		}
		if d.id == leader {
			trusted = &d.digest
		}
	}
	return trusted, false
}
