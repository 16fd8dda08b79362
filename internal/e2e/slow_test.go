//go:build external

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

// openPolicy serves every path from a backend, under a quota with these fields.
func openPolicy(t *testing.T, quota string) string {
	return fmt.Sprintf(`
backend "api" { urls = [%q] }
route "all" {
  backend = "api"
  auth { required = false }
}
quota "rate-limit" "all" {
%s
}`, startBackend(t).url, quota)
}

const ampleStrictQuota = "path = \"strict/*\"\nrate = 100000000\ninterval = \"1h\"\nconsistency = \"strict\""

// keepCalling repeats call in a goroutine until the test ends.
func keepCalling(t *testing.T, call func()) {
	var calling sync.WaitGroup
	t.Cleanup(calling.Wait)
	calling.Go(func() {
		for t.Context().Err() == nil {
			call()
		}
	})
}

func timeFailover(t *testing.T, all nodes) {
	old := all.leader()
	term := old.raftView().Term
	began := time.Now()
	old.kill()
	all.otherThan(old).awaitSuccessor(t, began, term)
}

func TestOperationsElectionWithDistantVoters(t *testing.T) {
	for _, size := range []int{3, 5} {
		for _, roundTrip := range []time.Duration{40 * time.Millisecond, 80 * time.Millisecond, 300 * time.Millisecond} {
			t.Run(fmt.Sprintf("%d voters %s apart", size, roundTrip), func(t *testing.T) {
				all, links := startBehindRelays(t, size, "", "")
				links.Delay(roundTrip / 2)
				all.leader().write(http.MethodPut, "users/alice", "{}")
				timeFailover(t, all)
			})
		}
	}
}

func TestOperationsDistantVotersJoinAndStepDown(t *testing.T) {
	all, links := startBehindRelays(t, 3, "", "")
	links.Delay(150 * time.Millisecond)
	far := newNode(t, "n4")
	links.Route(far.id, far.peerAddress)
	far.writeClusterConfig(links.Listen(far.id), []string{all[0].listPeers()[0].Address}, "")
	began := time.Now()
	nodes{far}.start()
	t.Logf("joined after %s", time.Since(began).Round(time.Millisecond))

	old := all.leader()
	term := old.raftView().Term
	began = time.Now()
	old.write(http.MethodPut, "step-down", "")
	append(all.otherThan(old), far).awaitSuccessor(t, began, term)
}

func TestOperationsElectionWithSlowSyncs(t *testing.T) {
	for _, size := range []int{3, 5} {
		for _, delay := range []time.Duration{100 * time.Millisecond, 250 * time.Millisecond} {
			t.Run(fmt.Sprintf("%d voters at %s", size, delay), func(t *testing.T) {
				all := newCluster(t, size, openPolicy(t, ampleStrictQuota))
				for _, n := range all {
					n.startWithSlowSyncs(delay)
				}
				for _, n := range all {
					n.awaitReady()
				}
				term := all.leader().raftView().Term
				for _, n := range all {
					keepCalling(t, func() { n.get("/strict/x"); time.Sleep(20 * time.Millisecond) })
				}
				all.leader().write(http.MethodPut, "users/alice", "{}")
				if now := all.leader().raftView().Term; now != term {
					t.Errorf("the term went from %d to %d with no failure", term, now)
				}
				timeFailover(t, all)
			})
		}
	}
}

func TestOperationsLeaderWithStalledDiskIsReplaced(t *testing.T) {
	for _, delay := range []time.Duration{500 * time.Millisecond, 5 * time.Second, time.Hour} {
		t.Run(delay.String(), func(t *testing.T) {
			all := startCluster(t, openPolicy(t, "rate = 30"))
			sick := all.leader()
			term := sick.raftView().Term
			healthy := all.otherThan(sick)
			keepCalling(t, func() { healthy[0].get("/"); time.Sleep(50 * time.Millisecond) })
			sick.delaySyncs(delay)
			began := time.Now()
			go sick.api(http.MethodPut, "sys/users/alice", "{}")
			healthy.awaitSuccessor(t, began, term)
			testutil.Eventually(t, "the sick node says so, and follows", func() bool {
				view := sick.raftView()
				return strings.Contains(strings.Join(view.Warnings, "\n"), "disk is slow") && view.LeaderID == healthy.leader().id
			})
			for range 20 {
				wantStatus(t, http.StatusOK, healthy[1].get("/", from("192.0.2.1")...))
			}
		})
	}
}

func TestOperationsFollowerWithHungDiskLeavesService(t *testing.T) {
	all := startCluster(t, "")
	leader := all.leader()
	sick := all.followers()[0]
	leader.write(http.MethodPut, "users/alice", "{}")
	resume := sick.delaySyncs(time.Hour)
	began := time.Now()
	leader.write(http.MethodDelete, "users/alice", "")
	testutil.Eventually(t, "the follower answers 503", func() bool {
		return sick.api(http.MethodGet, "sys/health", "").status == http.StatusServiceUnavailable
	})
	t.Logf("503 after %s", time.Since(began).Round(time.Millisecond))
	wantContains(t, sick.api(http.MethodGet, "sys/health", "").body, "replication has stalled", "disk is slow")
	for _, n := range all {
		wantContains(t, n.cli("operator", "raft", "list-peers"), "follower (unhealthy)", "node "+sick.id+" is unhealthy: replication_stalled")
	}
	wantContains(t, sick.api(http.MethodGet, "sys/metrics?format=prometheus", "").body, `authd_health_check_failing{check="replication_stalled"} 1`)
	resume()
	sick.awaitReady()
}

func TestOperationsDistantNonVoterKeepsUp(t *testing.T) {
	for _, roundTrip := range []time.Duration{220 * time.Millisecond, 300 * time.Millisecond} {
		t.Run(roundTrip.String(), func(t *testing.T) {
			all := startCluster(t, openPolicy(t, ampleStrictQuota))
			leader := all.leader()
			links := relay.New(t)
			far := newNode(t, "far")
			links.Route(far.id, far.peerAddress)
			far.writeClusterConfig(links.Listen(far.id), []string{leader.peerAddress}, "non_voter = true")
			nodes{far}.start()
			links.Delay(roundTrip / 2)
			for range 4 {
				keepCalling(t, func() { leader.get("/strict/x") })
			}
			const entries = 15_000
			began := time.Now()
			start := leader.appliedIndex()
			var worst int
			for index := start; index < start+entries && time.Since(began) < 20*time.Second; index = leader.appliedIndex() {
				worst = max(worst, index-far.appliedIndex())
				time.Sleep(100 * time.Millisecond)
			}
			rate := float64(leader.appliedIndex()-start) / time.Since(began).Seconds()
			t.Logf("at %.0f entries a second, at most %d entries behind", rate, worst)
			// An entry and then its commit each wait for the append in flight, and travel half a round trip.
			if inFlight := 64 + 5*rate*roundTrip.Seconds(); float64(worst) > inFlight {
				t.Errorf("%d entries behind, more than the %.0f of five round trips", worst, inFlight)
			}
		})
	}
}
