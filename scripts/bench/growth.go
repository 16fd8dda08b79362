//go:build linux

package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// fewUsers is the size of the policy that the row growth compares with.
	fewUsers = 1000
	megabyte = 1e6
)

// jsonList joins the objects with the numbers from first up to end. NUMBER stands for the number.
func jsonList(object string, first, end int) string {
	var objects []string
	for i := first; i < end; i++ {
		objects = append(objects, strings.ReplaceAll(object, "NUMBER", fmt.Sprint(i)))
	}
	return "[" + strings.Join(objects, ",") + "]"
}

const (
	tenantUser  = `{"name":"tenantNUMBER","tokens":["tenantNUMBER-token"]}`
	tenantQuota = `{"name":"tenantNUMBER","path":"tenantNUMBER/","rate":1000,"group_by":"entity_then_ip"}`
)

// addTenants gives a user and a quota to each tenant from first up to end.
func (l *lab) addTenants(c cluster, first, end int) {
	const batch = 10_000
	for ; first < end; first += batch {
		last := min(first+batch, end)
		c[0].call(http.MethodPut, "/v1/sys/apply",
			fmt.Sprintf(`{"objects":{"user":%s,"quota/rate-limit":%s}}`, jsonList(tenantUser, first, last), jsonList(tenantQuota, first, last)))
	}
	l.awaitTenant(c, end-1)
}

func (l *lab) awaitTenant(c cluster, number int) {
	for _, n := range c {
		l.await("the last tenant", func() bool { return statusOf(n.address, "/x", fmt.Sprint("tenant", number, "-token")) == http.StatusOK })
	}
	l.putLeaderFirst(c)
}

// growthWrites are the writes whose cost must not grow with the policy. NAME stands for a new name.
var growthWrites = []struct{ path, body string }{
	{"users", `{"tokens":["NAME-token"]}`},
	{"quotas/rate-limit", `{"path":"NAME/a/b","rate":1}`},
	{"routes", `{"match":{"path_prefix":"/NAME/"},"backend":"app"}`},
	{"namespaces", `{}`},
}

// writeCost holds, for each write of one kind, how long it took and the CPU time of all nodes, in ms.
type writeCost struct{ elapsed, cpu []float64 }

func (l *lab) measureWriteCosts(c cluster, label string) (costs []writeCost) {
	cpu := func() (total time.Duration) {
		for _, n := range c {
			total += n.cpu()
		}
		return total
	}
	for i, w := range growthWrites {
		var cost writeCost
		for round := range 5 * l.rounds {
			name := fmt.Sprintf("%s-%d-%d", label, i, round)
			cpuBefore := cpu()
			began := time.Now()
			c.loadedNode().call(http.MethodPut, "/v1/sys/"+w.path+"/"+name, strings.ReplaceAll(w.body, "NAME", name))
			cost.elapsed = append(cost.elapsed, time.Since(began).Seconds()*1000)
			cost.cpu = append(cost.cpu, (cpu()-cpuBefore).Seconds()*1000)
		}
		costs = append(costs, cost)
	}
	return costs
}

// measureGrowth compares one cluster with few users and quotas, and then with many.
func measureGrowth(l *lab) {
	c := l.startCluster(3)
	l.addTenants(c, 0, fewUsers)
	few := l.measureWriteCosts(c, "few")
	l.addTenants(c, fewUsers, max(l.users, fewUsers))
	follower := c.loadedNode()
	// A node gives back the memory that it needed to read the writes.
	l.pause(5 * time.Second)
	resident := follower.wholeResident("VmRSS:")
	many := l.measureWriteCosts(c, "many")
	var worst float64
	for i, w := range growthWrites {
		l.note("A write to %s, with %d and %d users:\t%.1f and %.1f ms\t%.1f and %.1f ms of CPU", w.path, fewUsers, l.users,
			median(few[i].elapsed), median(many[i].elapsed), median(few[i].cpu), median(many[i].cpu))
		worst = max(worst, median(many[i].elapsed)/median(few[i].elapsed), median(many[i].cpu)/median(few[i].cpu))
	}
	l.atMost(fmt.Sprintf("%d users and quotas: the worst write, to its cost at %d", l.users, fewUsers), []float64{worst}, 3, 1.5)
	l.measureLists(follower)
	l.runWrk(load{target: c.target(), path: "/hot/x"}, 3)
	loaded := follower.wholeResident("VmRSS:")
	l.note("That follower's resident memory:\t%.0f MB at rest\t%.0f MB after calls and load\t%.0f MB at most, while the policy was written",
		resident/megabyte, loaded/megabyte, follower.wholeResident("VmHWM:")/megabyte)
	l.atMost(fmt.Sprintf("%d users and quotas: a follower's resident MB", l.users), []float64{max(resident, loaded) / megabyte}, 400, 300)
	heap, _ := follower.liveMemory()
	l.note("Of that memory:\t%.0f MB of live heap\t%.0f MB that is not mapped from files", heap/megabyte, follower.resident()/megabyte)
	if l.profiles != "" {
		check(os.WriteFile(filepath.Join(l.profiles, "growth-heap.pprof"), []byte(follower.get("/debug/pprof/heap")), 0o600))
	}
}

func (l *lab) measureLists(n *node) {
	var times []float64
	for _, path := range []string{"users", "quotas/rate-limit"} {
		for _, query := range []string{"after=tenant5", "search=99"} {
			began := time.Now()
			n.get("/v1/sys/" + path + "?list=true&detailed=true&limit=100&" + query)
			times = append(times, time.Since(began).Seconds()*1000)
		}
	}
	l.atMost(fmt.Sprintf("%d users and quotas: the slowest page or search, ms", l.users), []float64{slices.Max(times)}, 1000, 100)
}

// measureLargeApply times strict requests during one apply of many users, and for as long again without one.
func measureLargeApply(l *lab) {
	c := l.startCluster(3)
	users := l.users * 7 / 10
	body := fmt.Sprintf(`{"objects":{"user":%s}}`, jsonList(tenantUser, 0, users))
	began := time.Now()
	during, failed := strictWaits(c, func() {
		c[0].call(http.MethodPut, "/v1/sys/apply", body)
		l.awaitTenant(c, users-1)
	})
	took := time.Since(began)
	after, _ := strictWaits(c, func() { l.pause(took) })
	l.note("One apply of %d users:\t%.1f s", users, took.Seconds())
	for i, waits := range [][]float64{during, after} {
		l.note("Strict requests %s it:\t%.0f ms, median\t%.0f ms, p99\t%.0f ms at most", []string{"during", "after"}[i],
			median(waits), waits[len(waits)*99/100], slices.Max(waits))
	}
	l.atMost(fmt.Sprintf("One apply of %d users: the longest strict request, ms", users), []float64{slices.Max(during)}, 200, 100)
	l.atMost("That apply: strict requests that failed", []float64{float64(failed)}, 0, 0)
}

// strictWaits sends strict requests to every node, one after another, while work runs. It returns their times in ms, sorted.
func strictWaits(c cluster, work func()) (waits []float64, failed int) {
	var mu sync.Mutex
	var done atomic.Bool
	var clients sync.WaitGroup
	// A failed job ends work with a panic.
	defer done.Store(true)
	for _, n := range c {
		clients.Go(func() {
			for ; !done.Load(); time.Sleep(10 * time.Millisecond) {
				began := time.Now()
				status := statusOf(n.address, "/strict/x", aliceToken)
				mu.Lock()
				waits = append(waits, time.Since(began).Seconds()*1000)
				if status != http.StatusOK {
					failed++
				}
				mu.Unlock()
			}
		})
	}
	work()
	done.Store(true)
	clients.Wait()
	slices.Sort(waits)
	return waits, failed
}
