package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

// suite is the one cluster on which all rounds run.
type suite struct {
	t            *testing.T
	nodes        nodes
	links        *relay.Network
	recorder     *recordingBackend
	measurements measurements
	rounds       int
}

func newSuite(t *testing.T) *suite {
	s := &suite{t: t, recorder: startRecordingBackend(t), measurements: measurements{}}
	s.nodes, s.links = newRelayedCluster(t, s.recorder.policy())
	s.nodes.start()
	return s
}

// round is one fault and the load around it. It records what the fault did to
// each node, which determines how much error the guarantees allow.
type round struct {
	*suite
	*load
	fault string
	// duration is how long holdFault keeps the fault in place.
	duration time.Duration
	choice   int // 0 or 1, for a fault that has two forms

	// leader and followers are the roles just before the fault. follower is
	// followers[choice].
	leader    *node
	follower  *node
	followers nodes

	// faultAt is when each node was first killed, frozen or cut off.
	faultAt   map[*node]time.Time
	killed    map[*node]bool
	restarted map[*node]bool
	// cutOff holds the nodes that may have been in degraded mode.
	cutOff map[*node]bool
	frozen *node
	// logged is the length of each node's log when the round began.
	logged map[*node]int
	// lossWindows are the spans in which a leader may have made decisions that
	// it never committed.
	lossWindows []span
	// elections is how many elections the fault is expected to cause.
	elections uint64
	// failed is set by errorf, and ends the test after this round.
	failed bool
}

func (s *suite) run(f fault, length time.Duration, choice int) {
	s.rounds++
	r := &round{
		suite: s, load: newLoad(s.nodes, s.recorder, fmt.Sprint("round-", s.rounds)), fault: f.name, duration: length, choice: choice,
		faultAt: map[*node]time.Time{}, killed: map[*node]bool{}, restarted: map[*node]bool{}, cutOff: map[*node]bool{}, logged: map[*node]int{},
	}
	defer r.stop()
	began := time.Now()
	term := r.awaitHealthy()
	for _, n := range s.nodes {
		r.logged[n] = len(n.log.String())
	}
	r.prepare()
	r.leader = s.nodes.leader()
	r.followers = s.nodes.followers()
	r.follower = r.followers[choice]
	f.inject(r)
	r.floodCaps()
	r.awaitHealthy()
	r.awaitService(s.nodes, 5)
	r.stop()
	r.checkGuarantees(r.awaitHealthy() - term)

	s.t.Logf("%s: %s, %d requests in %v", r.key, f.name, len(r.samples), time.Since(began).Round(time.Millisecond))
	if r.failed {
		s.t.FailNow() // while the logs still end with this round
	}
}

// prepare spends half of each cap, trips a block, and starts the load.
func (r *round) prepare() {
	for i := range capBurst / 2 {
		r.send(r.nodes.at(i), capCluster)
		r.send(r.nodes.at(i), capStrict)
	}
	testutil.Eventually(r.t, "the client is blocked", func() bool { return r.send(r.nodes[0], blocked).status == http.StatusTooManyRequests })
	r.blockedAt = time.Now()
	r.start(meterCluster, meterStrict, hot, blocked, slotsCluster, slotsCluster, slotsStrict, slotsStrict)
	r.startAdmins()
	r.awaitService(r.nodes, 10)
}

// awaitHealthy waits until every node serves under one leader, and returns the term.
func (r *round) awaitHealthy() (term uint64) {
	testutil.Eventually(r.t, r.fault+": every node is healthy", func() bool {
		term = r.nodes[0].health().Term
		return !slices.ContainsFunc(r.nodes, func(n *node) bool {
			if !n.running() {
				r.t.Fatalf("%s: %s has exited", r.fault, n.id)
			}
			h := n.health()
			return h.Sealed || !h.HasQuorum || h.OnShare || h.Term != term
		})
	})
	return term
}

// holdFault leaves the fault in place for r.duration, and requires the survivors
// to serve before it is repaired.
func (r *round) holdFault(survivors nodes) {
	r.floodCaps()
	time.Sleep(r.duration)
	r.awaitService(survivors, 1)
}

func (r *round) others(n *node) nodes {
	return slices.DeleteFunc(slices.Clone(r.nodes), func(other *node) bool { return other == n })
}

func (r *round) kill(victims ...*node) {
	before := time.Now()
	for _, n := range victims {
		testutil.Must(r.t, n.process.Process.Kill())
	}
	for _, n := range victims {
		n.awaitExit()
		r.killed[n] = true
		r.restarted[n] = true
		r.noteFault(n, span{before.Add(-maxLossWindow), time.Now()})
	}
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
	if n == r.leader {
		r.lossWindows = append(r.lossWindows, uncommitted)
		r.elections++
	}
}

func (r *round) heal() {
	r.links.Heal()
	healed := time.Now()
	r.awaitHealthy()
	r.wantWithin("time to rejoin and report", time.Since(healed), time.Second)
}

func (r *round) errorf(format string, args ...any) {
	r.t.Helper()
	r.failed = true
	r.t.Errorf("%s, %s: %s", r.key, r.fault, fmt.Sprintf(format, args...))
}

// wantAtMost records a measurement, and fails the round if it exceeds bound.
func (r *round) wantAtMost(what string, got, bound int) {
	r.t.Helper()
	r.measurements.record(what, r.fault, got)
	if got > bound {
		r.errorf("%s is %d, and the guarantee allows %d", what, got, bound)
	}
}

// wantAtMostWhenIdle is for a guarantee that a busy machine can break. It always
// records the measurement, but checks it only with -fault-duration, and a
// failure does not end the run.
func (r *round) wantAtMostWhenIdle(what string, got, bound int) {
	r.t.Helper()
	r.measurements.record(what, r.fault, got)
	if *faultDuration > 0 && got > bound {
		r.t.Errorf("%s, %s: %s is %d, and an idle machine should keep to %d", r.key, r.fault, what, got, bound)
	}
}

// wantWithin is wantAtMostWhenIdle for a duration.
func (r *round) wantWithin(what string, got, bound time.Duration) {
	r.t.Helper()
	r.wantAtMostWhenIdle(what+" (ms)", int(got.Milliseconds()), int(bound.Milliseconds()))
}

// measurements holds what was measured, by name and fault.
type measurements map[[2]string][]int

func (m measurements) record(what, fault string, value int) {
	m[[2]string{what, fault}] = append(m[[2]string{what, fault}], value)
}

func (m measurements) print(t *testing.T) {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "\nfigure\tfault\trounds\tleast\tmedian\tmost")
	for _, key := range slices.SortedFunc(maps.Keys(m), func(a, b [2]string) int { return slices.Compare(a[:], b[:]) }) {
		values := slices.Sorted(slices.Values(m[key]))
		_, _ = fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%d\n", key[0], key[1], len(values), values[0], values[len(values)/2], values[len(values)-1])
	}
	_ = table.Flush()
	t.Log(text.String())
}
