package e2e

import (
	"fmt"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// moveNode restarts one node on a new address.
func moveNode(r *round) {
	n := r.chosen()
	if r.form == 0 {
		r.stopCleanly(n)
	} else {
		r.kill(n)
	}
	r.holdFault(r.others(n))
	r.giveNewAddress(n)
	r.writeClusterConfigs()
	n.start()
}

func swapAddresses(r *round) {
	survivor := r.chosen()
	pair := r.others(survivor)
	r.kill(pair...)
	r.noteCutOff(survivor)
	r.holdFault(nil)
	r.rotateAddresses(pair)
	r.writeClusterConfigs()
	pair.start()
}

// moveAll restarts every node, each on another's address or on a new one.
func moveAll(r *round) {
	r.kill(r.nodes...)
	if r.form == 0 {
		r.rotateAddresses(r.nodes)
	} else {
		for _, n := range r.nodes {
			r.giveNewAddress(n)
		}
	}
	r.writeClusterConfigs()
	r.nodes.start()
}

func replaceDeadNode(r *round) {
	dead := r.chosen()
	r.kill(dead)
	r.holdFault(r.others(dead))
	r.remove(dead)
	address := ""
	if r.form == 1 {
		address = r.addresses[dead]
	}
	r.add(address, "")
}

func replaceRunningNode(r *round) {
	r.floodCaps()
	n := r.chosen()
	r.add("", "")
	r.awaitHealthy()
	if n.leads() {
		r.elections++
	}
	// A removed node can no longer report what it admits, so its end is like a crash in degraded mode.
	r.restarted[n] = true
	r.cutOff[n] = true
	r.faultAt[n] = time.Now()
	r.remove(n)
	n.awaitExit()
	r.killedAt[n] = time.Now()
	r.holdFault(r.nodes)
}

// takeAddress starts a new node on the address of a dead one that is still a member.
func takeAddress(r *round) {
	dead := r.chosen()
	r.kill(dead)
	r.holdFault(r.others(dead))
	r.add(r.addresses[dead], "")
	r.remove(dead)
}

// addVotersThatLeave grows the cluster to four or six voters. The new ones stop, and nobody removes them.
func addVotersThatLeave(r *round) {
	r.floodCaps()
	var added nodes
	for range 1 + 2*r.form {
		added = append(added, r.add("", ""))
	}
	r.awaitHealthy()
	r.leave(added)
	r.holdFault(r.nodes)
}

// addNonVotersThatLeave then cuts off a follower, whose share must be a third again.
func addNonVotersThatLeave(r *round) {
	r.leave(nodes{r.add("", "non_voter = true"), r.add("", "non_voter = true")})
	r.awaitService(r.nodes, 3)
	cutOffFollower(r)
}

// add starts a new node, waits until it is ready, and gives it load. An empty
// address means a new one. more is further lines of its cluster block.
func (r *round) add(address, more string) *node {
	n := r.prepareNode()
	if address == "" {
		r.giveNewAddress(n)
	} else {
		r.assignAddress(n, address)
	}
	r.writeClusterConfigs()
	n.writeClusterConfig(r.addresses[n], r.peers(), "bootstrap_expect = 3\n"+more)
	nodes{n}.start()
	r.addTarget(n)
	return n
}

func (r *round) remove(n *node) {
	r.nodes = r.others(n)
	r.fewestMembers = min(r.fewestMembers, len(r.nodes))
	r.operate(r.nodes[0], "sys/storage/raft/remove-peer", fmt.Sprintf(`{"server_id": %q}`, n.id))
	testutil.Eventually(r.t, n.id+" is no longer listed", func() bool {
		peers := r.nodes[0].listPeers()
		return len(peers) > 0 && !slices.ContainsFunc(peers, func(p listedPeer) bool { return p.ID == n.id })
	})
}

func (r *round) leave(leavers nodes) {
	for _, n := range leavers {
		r.stopCleanly(n)
		r.nodes = r.others(n)
	}
}

// prepareNode adds a node that has a policy in its files, and as yet no address.
func (s *suite) prepareNode() *node {
	s.nodesMade++
	n := newNode(s.t, fmt.Sprint("n", s.nodesMade))
	n.writeConfig("policy.hcl", s.policy())
	if s.setsClocks {
		n.setClock(0)
	}
	s.links.Route(n.id, n.peerAddress)
	s.nodes = append(slices.Clone(s.nodes), n)
	return n
}

func (s *suite) giveNewAddress(n *node) {
	if old, found := s.addresses[n]; found {
		s.links.Assign(old, "")
	}
	s.addresses[n] = s.links.Listen(n.id)
}

func (s *suite) assignAddress(n *node, address string) {
	s.links.Assign(address, n.id)
	s.addresses[n] = address
}

// rotateAddresses gives each node the address of the next.
func (s *suite) rotateAddresses(group nodes) {
	first := s.addresses[group[0]]
	for i, n := range group[:len(group)-1] {
		s.assignAddress(n, s.addresses[group[i+1]])
	}
	s.assignAddress(group[len(group)-1], first)
}

func (s *suite) peers() (addresses []string) {
	for _, n := range s.nodes {
		addresses = append(addresses, s.addresses[n])
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// writeClusterConfigs lists the present addresses in each node's files, for its next start.
func (s *suite) writeClusterConfigs() {
	for _, n := range s.nodes {
		n.writeClusterConfig(s.addresses[n], s.peers(), "bootstrap_expect = 3")
	}
}
