package e2e

import (
	"cmp"
	"flag"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"
)

var (
	faultDuration = flag.Duration("fault-duration", 0, "run random faults for this long, and check the guarantees about time too")
	faultSeed     = flag.Uint64("fault-seed", 0, "the seed of the random faults; 0 picks one")
)

// A fault is one way to break a cluster under load. inject breaks it and then
// repairs it.
type fault struct {
	name   string
	inject func(r *round)
}

var (
	basicFaults = []fault{
		{"kill the leader", killLeader},
		{"kill a follower", killFollower},
		{"cut off the leader", cutOffLeader},
		{"freeze the leader", freezeLeader},
		{"kill all", killAll},
		{"restart one by one", restartOneByOne},
	}
	extraFaults = []fault{
		{"none", func(r *round) { r.holdFault(r.nodes) }},
		{"step down", stepDown},
		{"slow links", slowLinks},
		{"cut off a follower", cutOffFollower},
		{"cut the leader one way", cutLeaderOneWay},
		{"cut one link", cutOneLink},
		{"freeze a follower", freezeFollower},
		{"kill a cut-off follower", killCutOffFollower},
		{"kill two", killTwo},
		{"wipe a node", wipeNode},
	}
)

// TestFaults checks the guarantees in website/docs/operations/guarantees.md. Each round uses bucket keys of its own.
func TestFaults(t *testing.T) {
	t.Parallel()
	s := newSuite(t)
	defer s.measurements.print(t)
	if *faultDuration == 0 {
		for _, f := range basicFaults {
			s.run(f, 1500*time.Millisecond, 0)
		}
		return
	}
	seed := cmp.Or(*faultSeed, rand.Uint64())
	t.Logf("-fault-seed=%d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	faults := append(basicFaults, extraFaults...)
	for end := time.Now().Add(*faultDuration); ; {
		for _, i := range random.Perm(len(faults)) {
			if time.Now().After(end) {
				return
			}
			s.run(faults[i], time.Duration(200+random.IntN(6000))*time.Millisecond, random.IntN(2))
		}
	}
}

func killLeader(r *round) {
	r.kill(r.leader)
	r.holdFault(r.followers)
	r.leader.start()
	r.wantWithin("time without a leader", r.longestStall(), 2*time.Second)
}

func killFollower(r *round) {
	r.kill(r.follower)
	r.holdFault(r.others(r.follower))
	r.follower.start()
}

func cutOffLeader(r *round) {
	r.links.Isolate(r.leader.id)
	r.noteCutOff(r.leader)
	r.holdFault(r.followers)
	r.heal()
}

func cutOffFollower(r *round) {
	r.links.Isolate(r.follower.id)
	r.noteCutOff(r.follower)
	r.holdFault(r.others(r.follower))
	r.heal()
}

// cutLeaderOneWay drops either all traffic to the leader or all traffic from it.
func cutLeaderOneWay(r *round) {
	for _, n := range r.followers {
		if r.choice == 0 {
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
	survivor := []*node{r.leader, r.follower}[r.choice]
	r.kill(r.others(survivor)...)
	r.noteCutOff(survivor)
	r.holdFault(nil)
	r.others(survivor).start()
}

func killCutOffFollower(r *round) {
	r.links.Isolate(r.follower.id)
	r.noteCutOff(r.follower)
	r.holdFault(r.others(r.follower))
	r.kill(r.follower)
	r.links.Heal()
	r.follower.start()
}

func wipeNode(r *round) {
	n := []*node{r.leader, r.follower}[r.choice]
	r.kill(n)
	n.wipe()
	r.holdFault(r.others(n))
	n.start()
}

func restartOneByOne(r *round) {
	r.floodCaps()
	for _, n := range r.nodes {
		if n.leads() {
			r.elections++
		}
		r.restarted[n] = true
		n.stop()
		nodes{n}.start()
	}
}

func stepDown(r *round) {
	r.floodCaps()
	r.elections++
	r.follower.cli("operator", "step-down")
	r.holdFault(r.nodes)
}

func slowLinks(r *round) {
	r.links.Delay(25 * time.Millisecond)
	r.holdFault(r.nodes)
	r.links.Heal()
}
