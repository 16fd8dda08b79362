package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func needFirstRelease(t *testing.T) {
	if *firstRelease == "" {
		t.Skip("this needs -first-release, which `make test-upgrade` gives")
	}
}

// rollout is a cluster under load whose nodes change release one at a time.
type rollout struct {
	t       *testing.T
	nodes   nodes
	backend *recordingBackend
	// inPlace has the nodes that change release by SIGUSR2. The others are restarted.
	inPlace map[*node]*upgradable
	// loads has the load of each change so far.
	loads []*load
}

// startRollout starts three nodes of the first release.
func startRollout(t *testing.T, inPlace bool) *rollout {
	needFirstRelease(t)
	t.Parallel()
	r := &rollout{t: t, backend: startRecordingBackend(t), inPlace: map[*node]*upgradable{}}
	r.nodes = newCluster(t, 3, r.backend.policy())
	for _, n := range r.nodes {
		n.program = *firstRelease
		if !inPlace {
			n.start()
			continue
		}
		r.inPlace[n] = newUpgradable(t, n)
		r.inPlace[n].install(n.program)
		r.inPlace[n].launch(exec.Command(r.inPlace[n].link))
	}
	for _, n := range r.nodes {
		n.awaitReady()
	}
	return r
}

func TestMixedReleasesLeaderFirst(t *testing.T) {
	r := startRollout(t, false)
	for range r.nodes {
		r.change(r.nextOld(true), *binary)
	}
	r.finish()
}

func TestMixedReleasesLeaderLast(t *testing.T) {
	r := startRollout(t, false)
	for range r.nodes {
		r.change(r.nextOld(false), *binary)
	}
	r.finish()
}

func TestMixedReleasesGoingBack(t *testing.T)        { goBackAndUpgrade(startRollout(t, false)) }
func TestMixedReleasesGoingBackInPlace(t *testing.T) { goBackAndUpgrade(startRollout(t, true)) }

// goBackAndUpgrade upgrades two nodes and lets one of them lead and write a
// snapshot, so that the old binary then meets all that the new one stores.
func goBackAndUpgrade(r *rollout) {
	upgraded := r.nodes.followers()
	for _, n := range upgraded {
		r.change(n, *binary)
	}
	r.underLoad(func(*load) { r.nodes.moveLeaderTo(upgraded[0]) })
	r.underLoad(func(*load) { r.nodes.fillLogUntilSnapshot() })
	for _, n := range upgraded {
		r.change(n, *firstRelease)
	}
	for _, n := range r.nodes {
		r.change(n, *binary)
	}
	r.finish()
}

// nextOld returns a node of the first release, in the given role if there is one.
func (r *rollout) nextOld(leader bool) *node {
	old := r.nodes.ofFirstRelease()
	return old[max(0, slices.IndexFunc(old, func(n *node) bool { return n.leads() == leader }))]
}

func (r *rollout) change(n *node, program string) {
	r.underLoad(func(l *load) {
		n.program = program
		if u := r.inPlace[n]; u != nil {
			u.install(program)
			u.upgrade()
			return
		}
		l.outOfService(n, func() {
			n.stop()
			nodes{n}.start()
		})
	})
	if len(r.nodes.ofFirstRelease()) > 0 {
		r.nodes.wantLevel(1)
	}
}

// reconnectingClient makes a connection for each call. When the first release hands over, it
// closes its idle admin connections at once, which loses a write that is on its way.
var reconnectingClient = &http.Client{Timeout: testutil.Timeout, Transport: &http.Transport{DisableKeepAlives: true}}

// underLoad runs work while clients use every node, with bucket keys of their own.
func (r *rollout) underLoad(work func(*load)) {
	l := newLoad(r.nodes, r.backend, fmt.Sprint("change-", len(r.loads)+1))
	r.loads = append(r.loads, l)
	defer l.stop()
	l.start(meterCluster, meterCluster, meterStrict, meterStrict)
	l.repeat(100*time.Millisecond, func(n *node) {
		answer := sendWith(reconnectingClient, http.MethodPut, "http://"+n.adminAddress+"/v1/sys/users/"+l.key, "{}", "X-Vault-Token", rootToken)
		if answer.status/100 != 2 {
			r.t.Errorf("%s: a write through %s failed: %v", l.key, n.id, answer)
		}
	})
	l.awaitService(r.nodes, 5)
	l.floodCaps()
	work(l)
	l.awaitService(r.nodes, 5)
	for _, limit := range []stream{capCluster, capStrict} {
		testutil.Eventually(r.t, limit.name+" runs out", func() bool { return l.send(r.nodes[0], limit).status == http.StatusTooManyRequests })
	}
}

// finish checks every load only now, so that a later change that loses earlier spending is noticed too.
func (r *rollout) finish() {
	r.nodes.awaitLevel(2)
	requests := 0
	for _, l := range r.loads {
		for _, s := range l.samplesOf() {
			requests++
			if s.status != http.StatusOK && s.status != http.StatusTooManyRequests {
				r.t.Errorf("%s: %s answered /%s with %v", l.key, s.node.id, s.stream.name, s.reply)
			}
		}
		for _, limit := range []stream{capCluster, capStrict} {
			wantStatus(r.t, http.StatusTooManyRequests, l.send(r.nodes[1], limit).reply)
			testutil.Equal(r.t, l.key+": admitted by "+limit.name, len(l.samplesOf(limit).admitted()), capBurst)
		}
		for _, meter := range []stream{meterCluster, meterStrict} {
			testutil.Equal(r.t, l.key+": charged by "+meter.name, l.charged(r.nodes[0], meter), len(l.samplesOf(meter).admitted()))
		}
	}
	r.t.Logf("%d requests during %d changes", requests, len(r.loads))
}

func (all nodes) ofFirstRelease() nodes {
	return slices.DeleteFunc(slices.Clone(all), func(n *node) bool { return n.program == "" || n.program != *firstRelease })
}

// clusterLevel is the cluster's feature level as n reports it. The first release reports none.
func (n *node) clusterLevel() int {
	var status struct {
		Level int `json:"cluster_feature_level"`
	}
	answer := n.api(http.MethodGet, "sys/health", "")
	if err := json.Unmarshal([]byte(answer.body), &status); err != nil {
		n.t.Fatalf("%s answered %v", n.id, answer)
	}
	return max(status.Level, 1)
}

func (all nodes) wantLevel(level int) {
	for _, n := range all {
		n.t.Helper()
		testutil.Equal(n.t, "the cluster's feature level on "+n.id, n.clusterLevel(), level)
	}
}

func (all nodes) awaitLevel(level int) {
	for _, n := range all {
		testutil.Eventually(n.t, fmt.Sprint(n.id, " reports feature level ", level), func() bool { return n.clusterLevel() == level })
	}
}
