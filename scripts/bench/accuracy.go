//go:build linux

package main

import (
	"fmt"
	"net/http"
	"slices"
	"time"
)

const burstSize = 6 * sharedLimit

// measureAccuracy counts what three nodes admit of a burst against one limit.
func measureAccuracy(l *lab) {
	var nodes []string
	for _, n := range l.startCluster(3) {
		nodes = append(nodes, n.address)
	}
	peers := l.startHAProxyPeers(3)
	// First check that the peers share their counts when given time to, so that any excess below is not due to a
	// broken link.
	attempt := 0
	l.await("HAProxy's peers to share their counts", func() bool {
		attempt++
		key := fmt.Sprint("link", attempt)
		l.countAdmitted(key, sharedLimit, peers[0])
		l.pause(200 * time.Millisecond)
		return l.countAdmitted(key, 2, peers[1:]...) == 0
	})
	var authd, haproxy []float64
	for round := range l.rounds {
		key := fmt.Sprint("round", round)
		authd = append(authd, l.countAdmitted(key, burstSize, nodes...))
		haproxy = append(haproxy, l.countAdmitted(key, burstSize, peers...))
	}
	const format = "Three %s, limit %d:\tadmit %.0f to %.0f of %d\tmedian %.0f"
	l.note(format, "authd nodes", sharedLimit, slices.Min(authd), slices.Max(authd), burstSize, median(authd))
	l.note(format, "HAProxy peers", sharedLimit, slices.Min(haproxy), slices.Max(haproxy), burstSize, median(haproxy))
}

// countAdmitted sends all the requests before it reads any response, and returns how many got 200.
func (l *lab) countAdmitted(key string, requests int, addresses ...string) (count float64) {
	conns := l.dial(requests, addresses...)
	defer resetConns(conns)
	for _, conn := range conns {
		must(conn.Write(plainRequest(conn.RemoteAddr().String(), "/hundred/x", "X-Key: "+key+"\r\n")))
	}
	for _, conn := range conns {
		if status := readStatus(conn); status == http.StatusOK {
			count++
		} else if status != http.StatusTooManyRequests {
			failf("expected 200 or 429, got %d", status)
		}
	}
	return count
}
