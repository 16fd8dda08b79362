package e2e

import (
	"cmp"
	"net/http"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// A fault is one way to break a cluster under load. inject breaks it and then
// repairs it.
type fault struct {
	name   string
	inject func(r *round)
}

// A change to these lists changes the schedule that each seed draws.
var (
	basicFaults = []fault{
		{"kill the leader", killLeader},
		{"kill a follower", killFollower},
		{"cut off the leader", cutOffLeader},
		{"freeze the leader", freezeLeader},
		{"kill all", killAll},
		{"restart one by one", restartOneByOne},
		{"restore", restoreBackup},
	}
	faultsOfAnyRelease = []fault{
		{"none", func(r *round) { r.holdFault(r.nodes) }},
		{"step down", stepDown},
		{"cut off a follower", cutOffFollower},
		{"cut off the holder of a slot", cutOffSlotHolder},
		{"cut the leader one way", cutLeaderOneWay},
		{"cut one link", cutOneLink},
		{"freeze a follower", freezeFollower},
		{"kill a cut-off follower", killCutOffFollower},
		{"kill two", killTwo},
		{"wipe a node", wipeNode},
		{"fill a disk", fillDisk},
		{"move a node", moveNode},
		{"replace a dead node", replaceDeadNode},
		{"replace a running node", replaceRunningNode},
	}
	// faultsOfThisRelease are those that the first release does not survive.
	faultsOfThisRelease = []fault{
		{"kill the leader during a restore", func(r *round) { killDuringRestore(r, nodes{r.leader}) }},
		{"kill all during a restore", func(r *round) { killDuringRestore(r, r.nodes) }},
		{"stall the leader's disk", stallLeaderDisk},
		{"stall a follower's disk", stallFollowerDisk},
		{"make a clock jump", jumpClock},
		{"swap two addresses", swapAddresses},
		{"move every node", moveAll},
		{"take a dead node's address", takeAddress},
		{"add voters that leave", addVotersThatLeave},
		{"add non-voters that leave", addNonVotersThatLeave},
	}
)

func killLeader(r *round) {
	r.kill(r.leader)
	r.holdFault(r.followers)
	r.wantNewLeaderWithin(r.condition.electionTime)
	r.leader.start()
}

func killFollower(r *round) {
	r.kill(r.follower)
	r.holdFault(r.others(r.follower))
	r.follower.start()
}

func cutOffLeader(r *round) {
	r.isolate(r.leader)
	r.holdFault(r.followers)
	r.wantNewLeaderWithin(r.condition.electionTime)
	r.heal()
}

func cutOffFollower(r *round) {
	r.isolate(r.follower)
	r.holdFault(r.others(r.follower))
	r.checkShare(r.follower)
	r.heal()
}

// cutOffSlotHolder cuts off a node that has the only slot of a quota, which another node then needs.
func cutOffSlotHolder(r *round) {
	if r.condition.slow {
		cutOffFollower(r) // a request for a strict slot could time out
		return
	}
	holder := r.chosen()
	asker := r.others(holder)[0]
	path := "/held/" + r.key
	r.clients.Go(func() { holder.get(path+"?hold", "X-Round", r.key) })
	testutil.Eventually(r.t, "the slot is taken", func() bool { return r.holding.count(path) == 1 })
	r.isolate(holder)
	r.floodCaps()
	testutil.Eventually(r.t, "the slot is free again", func() bool { return asker.get(path, "X-Round", r.key).status == http.StatusOK })
	if holder != r.leader {
		r.wantWithin("time to free a silent node's slot", time.Since(r.faultAt[holder]), 5*time.Second)
	}
	r.holding.release()
	r.heal()
}

// cutLeaderOneWay drops either all traffic to the leader or all traffic from it.
func cutLeaderOneWay(r *round) {
	for _, n := range r.followers {
		if r.form == 0 {
			r.links.Cut(n.id, r.leader.id)
		} else {
			r.links.Cut(r.leader.id, n.id)
		}
	}
	r.noteCutOff(r.leader)
	r.holdFault(r.followers)
	r.heal()
}

// cutOneLink separates the leader from one follower. That follower still reaches
// the other one, and must not depose the leader through it.
func cutOneLink(r *round) {
	r.links.Cut(r.leader.id, r.follower.id)
	r.links.Cut(r.follower.id, r.leader.id)
	r.noteCutOff(r.follower)
	r.holdFault(r.others(r.follower))
	r.heal()
}

func freezeLeader(r *round)   { freeze(r, r.leader) }
func freezeFollower(r *round) { freeze(r, r.follower) }

func freeze(r *round, n *node) {
	n.signal(syscall.SIGSTOP)
	r.frozen = n
	r.noteCutOff(n)
	r.holdFault(r.others(n))
	n.signal(syscall.SIGCONT)
}

func killAll(r *round) {
	r.kill(r.nodes...)
	r.nodes.start()
}

func killTwo(r *round) {
	survivor := r.chosen()
	r.kill(r.others(survivor)...)
	r.noteCutOff(survivor)
	r.holdFault(nil)
	r.others(survivor).start()
}

func killCutOffFollower(r *round) {
	r.isolate(r.follower)
	r.holdFault(r.others(r.follower))
	r.kill(r.follower)
	r.links.Reconnect()
	r.follower.start()
}

func wipeNode(r *round) {
	n := r.chosen()
	r.kill(n)
	n.wipe()
	r.holdFault(r.others(n))
	n.start()
}

func restartOneByOne(r *round) {
	r.floodCaps()
	for _, n := range r.nodes {
		r.stopCleanly(n)
		nodes{n}.start()
	}
}

// changeRelease upgrades a node, or takes it back to the first release while that is possible.
func changeRelease(r *round) {
	r.floodCaps()
	n := r.chosen()
	program := *binary
	if n.program != *firstRelease && len(r.nodes.ofFirstRelease()) > 0 {
		program = *firstRelease
	}
	r.stopCleanly(n)
	n.program = program
	nodes{n}.start()
	r.holdFault(r.nodes)
}

func stepDown(r *round) {
	r.floodCaps()
	r.elections++
	r.operate(r.follower, "sys/step-down", "")
	r.holdFault(r.nodes)
}

// jumpClock makes one clock wrong by more than a month and corrects it. That node then leads, and then another.
func jumpClock(r *round) {
	// With two wrong clocks of three, no majority would know the time.
	n := cmp.Or(r.wrongClock, r.chosen())
	n.setClock([]time.Duration{clockJump, -clockJump}[r.form])
	r.holdFault(r.nodes)
	n.setClock(0)
	r.elections += r.nodes.moveLeaderTo(n)
	r.awaitService(r.nodes, 3)
	r.elections++
	r.operate(n, "sys/step-down", "")
}
