//go:build linux

package main

import "slices"

func measureLatency(l *lab) {
	c := l.startCluster(3)
	targets := []target{l.startHAProxy(hotRule), c.target()}
	var tops []float64
	for range 3 {
		tops = append(tops, l.runWrk(load{target: targets[0], path: "/hot/x"}, 1).perSecond())
	}
	l.runWrk(load{target: targets[1], path: "/hot/x"}, 1)
	rate := median(tops) / 2

	var p50, p99 [2][]float64
	for round := range l.rounds {
		for turn := range targets {
			check(l.ctx.Err())
			i := (round + turn) % len(targets)
			times := sendAtRate(targets[i].address, rate, l.seconds)
			slices.Sort(times)
			p50[i] = append(p50[i], times[len(times)/2])
			p99[i] = append(p99[i], times[len(times)*99/100])
		}
	}
	c.checkLeader()
	for i, t := range targets {
		l.note("%s at %.0f a second:\tp50 %.2f ms\tp99 %.2f ms", t.name, rate, median(p50[i]), median(p99[i]))
	}
	l.atMost("p99 at half of HAProxy's top rate / HAProxy", ratios(p99[1], p99[0]), 2, 1)
}
