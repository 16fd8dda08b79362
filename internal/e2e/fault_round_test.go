package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

// suite is the cluster on which one schedule runs.
type suite struct {
	t    *testing.T
	seed uint64
	// nodes are the members that should be serving. Between rounds there are three.
	nodes     nodes
	nodesMade int
	links     *relay.Network
	// addresses holds the relay that each node advertises.
	addresses map[*node]string
	recorder  *recordingBackend
	// holding is the backend of /held/, where a quota has one slot.
	holding *backend
	figures *measurements
	stalls  *stallWatch
	rounds  int
	// setsClocks says that the nodes must watch their clock files, which costs CPU.
	setsClocks bool
}

func newSuite(t *testing.T, plan schedule, figures *measurements, stalls *stallWatch) *suite {
	s := &suite{
		t: t, seed: plan.seed, links: relay.New(t), addresses: map[*node]string{},
		recorder: startRecordingBackend(t), holding: startBackend(t), figures: figures, stalls: stalls,
	}
	s.setsClocks = slices.ContainsFunc(plan.steps, func(next step) bool { return strings.Contains(next.String(), "clock") })
	for i := range 3 {
		n := s.prepareNode()
		s.giveNewAddress(n)
		// The seed decides whether the node that bootstraps is an old one.
		if (i+int(plan.seed%3))%3 < plan.oldNodes {
			n.program = *firstRelease
		}
	}
	s.writeClusterConfigs()
	s.nodes.start()
	return s
}

func (s *suite) policy() string {
	return s.recorder.policy() + fmt.Sprintf(`
route "held" {
  match { path_prefix = "/held/" }
  url = %q
  auth { required = false }
}
quota "concurrency" "held" {
  path           = "held/"
  group_by       = "header:X-Round"
  max_concurrent = 1
  consistency    = "strict"
}`, s.holding.url)
}

// round is one step and the load around it. It records what the fault did to
// each node, which determines how much error the guarantees allow.
type round struct {
	*suite
	*load
	step
	began time.Time

	// leader and followers are the roles just before the fault. follower is
	// followers[choice].
	leader    *node
	follower  *node
	followers nodes

	// faultAt is when each node was first killed, frozen or cut off.
	faultAt map[*node]time.Time
	// killedAt is when each node that was killed had exited.
	killedAt map[*node]time.Time
	// restarted holds the nodes that were down at some time.
	restarted map[*node]bool
	// cutOff holds the nodes that may have been in degraded mode.
	cutOff     map[*node]bool
	frozen     *node
	wrongClock *node
	// slowDisks holds the function that ends each node's slow fsyncs.
	slowDisks   map[*node]func()
	restoration *restoration
	// fewestMembers is the lowest N of the round, which gives the largest share.
	fewestMembers int
	// logged is the length of each node's log when the round began.
	logged map[*node]int
	// lossWindows are the spans in which a leader may have made decisions that
	// it never committed.
	lossWindows []span
	// elections is how many elections the fault is expected to cause.
	elections uint64
	// failed is set by errorf, and ends the schedule after this round.
	failed bool
}

// run runs one round, which uses bucket keys of its own.
func (s *suite) run(plan step) {
	s.rounds++
	r := &round{
		suite: s, load: newLoad(s.nodes, s.recorder, fmt.Sprint("round-", s.rounds)), step: plan, began: time.Now(), fewestMembers: len(s.nodes),
		faultAt: map[*node]time.Time{}, killedAt: map[*node]time.Time{}, restarted: map[*node]bool{}, cutOff: map[*node]bool{},
		slowDisks: map[*node]func(){}, logged: map[*node]int{},
	}
	defer r.cancel()
	s.t.Logf("%s begins at %s: %v", r.key, r.began.UTC().Format("15:04:05.000"), plan)
	term := r.awaitHealthy()
	for _, n := range s.nodes {
		r.logged[n] = len(n.log.String())
	}
	r.prepare()
	endCondition := r.condition.start(r)
	r.awaitService(s.nodes, 1)
	r.leader = s.nodes.leader()
	r.followers = s.nodes.followers()
	r.follower = r.followers[r.choice]
	r.fault.inject(r)
	r.floodCaps()
	r.awaitHealthy()
	r.awaitService(s.nodes, 1)
	endCondition()
	r.awaitHealthy()
	r.awaitService(s.nodes, 2)
	r.stop()
	r.checkGuarantees(r.awaitHealthy() - term)

	r.measure("requests", len(r.samples))
	r.measure("length of the round (ms)", int(time.Since(r.began).Milliseconds()))
	if r.failed {
		s.t.FailNow() // while the logs still end with this round
	}
}

// prepare spends half of each cap and all of a month, trips a block, and starts the load.
func (r *round) prepare() {
	for _, limit := range []stream{capCluster, capStrict} {
		atOnce(capBurst/2, func(i int) reply { return r.send(r.nodes.at(i), limit).reply })
	}
	for _, spent := range []stream{blocked, monthly} {
		testutil.Eventually(r.t, spent.name+" refuses", func() bool { return r.send(r.nodes[0], spent).status == http.StatusTooManyRequests })
	}
	r.blockedAt = time.Now()
	r.start(meterCluster, meterStrict, hot, polite, blocked, monthly, slotsCluster, slotsStrict)
	r.startAdmins()
	r.awaitService(r.nodes, 2)
}

// awaitHealthy waits until every node serves under one leader, with a vote and on its present address. It returns the term.
func (r *round) awaitHealthy() (term uint64) {
	testutil.Eventually(r.t, r.key+": every node is healthy", func() bool {
		term = r.nodes[0].health().Term
		healthy := !slices.ContainsFunc(r.nodes, func(n *node) bool {
			if !n.running() {
				r.t.Fatalf("%s: %s has exited", r.key, n.id)
			}
			h := n.health()
			// With slow disks, nodes go in and out of degraded mode although there is a leader.
			degraded := h.OnShare && !r.writesCount
			return h.Sealed || !h.HasQuorum || degraded || h.Term != term || n.api(http.MethodGet, "sys/health", "").status != http.StatusOK
		})
		if !healthy {
			time.Sleep(30 * time.Millisecond) // faster polling would take the CPU that an election needs
		}
		return healthy && r.votersAreAsPlanned()
	})
	return term
}

func (r *round) votersAreAsPlanned() bool {
	voters := slices.DeleteFunc(r.nodes[0].listPeers(), func(p listedPeer) bool { return !p.Voter })
	return len(voters) == len(r.nodes) && !slices.ContainsFunc(r.nodes, func(n *node) bool {
		return !slices.Contains(voters, listedPeer{ID: n.id, Address: r.addresses[n], Voter: true, Reachable: true})
	})
}

// holdFault leaves the fault in place for r.duration, and requires the survivors
// to serve before it is repaired.
func (r *round) holdFault(survivors nodes) {
	r.floodCaps()
	time.Sleep(r.duration)
	r.awaitService(survivors, 1)
}

// operate makes an admin call, and repeats it while the answer is 503, as an operator would.
func (r *round) operate(through *node, path, body string) {
	testutil.Eventually(r.t, path+" succeeds", func() bool {
		answer := through.api(http.MethodPut, path, body)
		// A step-down is refused while both followers lag, as slow disks can make them.
		if answer.status == http.StatusServiceUnavailable || (r.condition.slow && strings.Contains(answer.body, "no other voter is reachable")) {
			r.measure("an operator's calls that were repeated", 1)
			r.t.Logf("%s: %s answered %s with %v", r.key, through.id, path, answer)
		} else if answer.status/100 != 2 {
			r.t.Fatalf("%s: %s answered %s with %v", r.key, through.id, path, answer)
		}
		return answer.status/100 == 2
	})
}

// chosen is the node for a fault that can hit the leader or a follower.
func (r *round) chosen() *node { return nodes{r.leader, r.follower}[r.choice] }

func (r *round) others(excluded ...*node) nodes {
	return slices.DeleteFunc(slices.Clone(r.nodes), func(n *node) bool { return slices.Contains(excluded, n) })
}

func (r *round) kill(victims ...*node) {
	before := time.Now()
	for _, n := range victims {
		_ = n.process.Process.Kill() // it may have exited by itself
	}
	for _, n := range victims {
		r.restoreDisk(n) // the process cannot end while its tracer holds it
		n.awaitExit()
		r.killedAt[n] = time.Now()
		r.restarted[n] = true
		r.noteFault(n, span{before.Add(-maxLossWindow), time.Now()})
	}
}

func (r *round) killed(n *node) bool { return !r.killedAt[n].IsZero() }

// stopCleanly stops a node with SIGTERM, after which it no longer counts in N.
func (r *round) stopCleanly(n *node) {
	if n.leads() {
		r.elections++
	}
	r.restarted[n] = true
	r.fewestMembers = min(r.fewestMembers, len(r.nodes)-1)
	began := time.Now()
	logged := len(n.log.String())
	n.stop()
	// The first release may exit without reporting what it admitted in degraded mode, as a crash would.
	if n.program != "" && n.program == *firstRelease && strings.Contains(n.log.String()[logged:], firstReleaseDegraded) {
		r.faultAt[n] = began
		r.killedAt[n] = time.Now()
	}
}

func (r *round) isolate(n *node) {
	r.links.Isolate(n.id)
	r.noteCutOff(n)
}

// noteCutOff records that a node is still alive but can no longer reach the
// others.
func (r *round) noteCutOff(n *node) {
	r.cutOff[n] = true
	r.noteFault(n, span{time.Now().Add(-maxLossWindow), time.Now().Add(maxLossWindow)})
}

func (r *round) noteFault(n *node, uncommitted span) {
	if _, again := r.faultAt[n]; again {
		return
	}
	r.faultAt[n] = time.Now()
	r.t.Logf("%s: the fault hits %s at %s", r.key, n.id, r.faultAt[n].UTC().Format("15:04:05.000"))
	if r.condition.slow {
		// A leader stops deciding while a commit is overdue, so its last 500 ms can end well before the fault.
		uncommitted.from = uncommitted.from.Add(-slowCommitTime)
	}
	if n == r.leader {
		r.lossWindows = append(r.lossWindows, uncommitted)
		r.elections++
	}
}

func (r *round) heal() {
	r.links.Reconnect()
	healed := time.Now()
	for n := range r.cutOff {
		testutil.Eventually(r.t, n.id+" leaves degraded mode", func() bool {
			h := n.health()
			return h.HasQuorum && !h.OnShare
		})
	}
	const what = "time to rejoin and report"
	if r.condition.slow {
		r.measure(what+" (ms)", int(time.Since(healed).Milliseconds()))
	} else {
		r.wantWithin(what, time.Since(healed), time.Second)
	}
}

func (r *round) errorf(format string, args ...any) {
	r.t.Helper()
	r.failed = true
	r.t.Errorf("%s, %s, %s: %s", r.key, r.fault.name, r.condition.name, fmt.Sprintf(format, args...))
}
