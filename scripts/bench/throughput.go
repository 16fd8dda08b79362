//go:build linux

package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// series is a load and its sample from each round.
type series struct {
	load
	label   string
	samples []sample
}

func (s *series) each(figure func(sample) float64) (figures []float64) {
	for _, one := range s.samples {
		figures = append(figures, figure(one))
	}
	return figures
}

func (s *series) efficiency() []float64 { return s.each(sample.perCPUSecond) }

// plan is the series that take turns in each round.
type plan []*series

func (p *plan) add(label string, d load) *series {
	s := &series{load: d, label: label}
	*p = append(*p, s)
	return s
}

// interleave warms each load up, and then reverses their order in every round, so that a drift in the
// machine's speed affects all alike.
func (l *lab) interleave(p plan, rounds int) {
	order := slices.Clone(p)
	for _, s := range order {
		if s.refused {
			l.await("a refusal", func() bool { return statusOf(s.address, s.path, aliceToken) == http.StatusTooManyRequests })
		}
		l.runWrk(s.load, 1)
	}
	for range rounds {
		slices.Reverse(order)
		for _, s := range order {
			s.samples = append(s.samples, l.runWrk(s.load, l.seconds))
			if s.newKeys {
				// Wait for the new buckets to expire, and charge that CPU time to this row instead of the next.
				before := cpuOf(s.processes)
				l.pause(time.Second)
				s.samples[len(s.samples)-1].cpu += cpuOf(s.processes) - before
			}
		}
	}
	for _, s := range p {
		l.note("%s, %s:\t%.0f a CPU-second\t%.0f a second", s.name, s.label, median(s.efficiency()), median(s.each(sample.perSecond)))
	}
}

func measureThroughput(l *lab) {
	var p plan
	var haproxy, nginx, vmauth, haproxyFlood, flood, newKey, strict, large *series
	c := l.startCluster(3)
	authd := c.target()
	big := c
	if l.wants("hot") {
		vmauth = p.add("hot key", load{target: l.startVmauth(), path: "/hot/x"})
		nginx = p.add("hot key", load{target: l.startNginx(), path: "/hot/x"})
		haproxy = p.add("hot key", load{target: l.startHAProxy(hotRule), path: "/hot/x"})
	}
	hot := p.add("hot key", load{target: authd, path: "/hot/x"})
	if l.wants("large") {
		big = l.startLargeCluster()
		large = p.add("large policy", load{target: big.target(), path: "/hot/x"})
	}
	if l.wants("strict") {
		strict = p.add("strict", load{target: authd, path: "/strict/x", connections: 256})
	}
	if l.wants("newkey") {
		newKey = p.add("new keys", load{target: authd, path: "/newkey/x", newKeys: true})
	}
	if l.wants("flood") {
		flood = p.add("flood", load{target: authd, path: "/flood/x", refused: true})
		haproxyFlood = p.add("flood", load{target: l.startHAProxy(floodRule), path: "/flood/x", refused: true})
	}
	l.interleave(p, l.rounds)
	c.checkLeader()
	big.checkLeader()

	own := hot.efficiency()
	if haproxy != nil {
		better := slices.MaxFunc([][]float64{haproxy.efficiency(), nginx.efficiency()}, byMedian)
		l.atLeast("One hot key / the better of HAProxy and nginx", ratios(own, better), 0.9, 1)
		for _, rival := range []*series{haproxy, nginx, vmauth} {
			l.note("authd / %s, hot key:\t%.2f", rival.name, median(ratios(own, rival.efficiency())))
		}
	}
	if flood != nil {
		l.atLeast("A refused flood / HAProxy", ratios(flood.efficiency(), haproxyFlood.efficiency()), 0.9, 1)
	}
	if newKey != nil {
		l.atLeast("A new key on every request / hot key", ratios(newKey.efficiency(), own), 0.5, 0.7)
		l.note("The leader alone, new keys:\t%.0f a CPU-second", median(newKey.each(sample.perLeaderCPUSecond)))
	}
	if strict != nil {
		l.atLeast("strict, 256 connections / hot key", ratios(strict.efficiency(), own), 0.3, 0.5)
		l.note("The leader alone, strict:\t%.0f a CPU-second", median(strict.each(sample.perLeaderCPUSecond)))
	}
	if large != nil {
		l.atLeast(fmt.Sprintf("%d users, routes and quotas / hot key", l.objects), ratios(large.efficiency(), own), 0.9, 0.9)
		l.measureWrites(big)
	}
	if l.profiles != "" {
		l.profile(p, c)
		if large != nil {
			l.profile(p, big)
		}
	}
}

// profile saves a profile of the leader and the loaded node under each load that was meant for c.
func (l *lab) profile(p plan, c cluster) {
	const seconds = 3
	check(os.MkdirAll(l.profiles, 0o750))
	for _, s := range p {
		if s.address != c.loadedNode().address {
			continue
		}
		saved := make(chan error, 2)
		for role, n := range map[string]*node{"leader": c[0], "follower": c.loadedNode()} {
			go func() {
				status, data := call(http.MethodGet, fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", n.admin, seconds), n.token, "")
				if status != http.StatusOK {
					saved <- fmt.Errorf("taking a profile: %d %s", status, data)
					return
				}
				saved <- os.WriteFile(filepath.Join(l.profiles, s.label+" "+role+".pprof"), []byte(data), 0o600)
			}()
		}
		l.runWrk(s.load, seconds)
		check(<-saved)
		check(<-saved)
	}
}

// measureNodes shows what each further member costs.
func measureNodes(l *lab) {
	var p plan
	var clusters []cluster
	for _, size := range []int{1, 3, 5} {
		c := l.startCluster(size)
		clusters = append(clusters, c)
		p.add(fmt.Sprintf("cluster of %d, hot key", size), load{target: c.target(), path: "/hot/x"})
		p.add(fmt.Sprintf("cluster of %d, new keys", size), load{target: c.target(), path: "/newkey/x", newKeys: true})
	}
	const rest = 2 * time.Second
	var before []float64
	for _, c := range clusters {
		before = append(before, cpuOf(c.target().processes))
	}
	l.pause(rest)
	for i, c := range clusters {
		l.note("authd, cluster of %d, idle:\t%.1f%% of a core", len(c), 100*(cpuOf(c.target().processes)-before[i])/rest.Seconds())
	}
	l.interleave(p, (l.rounds+2)/3)
	for _, c := range clusters {
		c.checkLeader()
	}
}
