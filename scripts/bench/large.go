//go:build linux

package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// startLargeCluster gives each of many users a route and a quota.
func (l *lab) startLargeCluster() cluster {
	const batch = 2500
	c := l.startCluster(3)
	for first := 0; first < l.objects; first += batch {
		var policy strings.Builder
		for i := first; i < min(first+batch, l.objects); i++ {
			name := fmt.Sprint("tenant", i)
			fmt.Fprintf(&policy, "user %q { tokens = [\"%s-token\"] }\n", name, name)
			fmt.Fprintf(&policy, "route %q {\n match { path_prefix = \"/%s/\" }\n backend = \"app\"\n}\n", name, name)
			policy.WriteString(rateLimit(name, 1000, "1s", "entity_then_ip", "cluster"))
		}
		l.apply(c[0], policy.String())
	}
	last := fmt.Sprint("tenant", l.objects-1)
	for _, n := range c {
		l.await("the large policy", func() bool { return statusOf(n.address, "/"+last+"/x", last+"-token") == http.StatusOK })
	}
	l.putLeaderFirst(c)
	return c
}

// measureWrites times a write through a follower until every node's answer shows it. NAME stands for a new name.
func (l *lab) measureWrites(c cluster) {
	writes := []struct {
		kind, body, token string
		status            int
	}{
		{"users", `{"tokens":["NAME-token"]}`, "NAME-token", http.StatusOK},
		{"routes", `{"match":{"path_prefix":"/NAME/"},"backend":"app","auth":{"roles":["nobody"]}}`, aliceToken, http.StatusForbidden},
		{"quotas/rate-limit", `{"path":"NAME/","rate":1,"interval":"1d"}`, aliceToken, http.StatusTooManyRequests},
	}
	var all [][]float64
	for i, w := range writes {
		var times []float64
		for round := range l.rounds {
			name := fmt.Sprintf("written-%d-%d", i, round)
			began := time.Now()
			c.loadedNode().call(http.MethodPut, "/v1/sys/"+w.kind+"/"+name, strings.ReplaceAll(w.body, "NAME", name))
			for _, n := range c {
				l.await("a write to "+w.kind, func() bool {
					return statusOf(n.address, "/"+name+"/x", strings.ReplaceAll(w.token, "NAME", name)) == w.status
				})
			}
			times = append(times, time.Since(began).Seconds()*1000)
		}
		l.note("A write to %s, enforced everywhere:\t%.0f ms", w.kind, median(times))
		all = append(all, times)
	}
	l.atMost("The slowest kind of write to that policy, ms", slices.MaxFunc(all, byMedian), 200, 200)
}
