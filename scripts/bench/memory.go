//go:build linux

package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

func measureKeys(l *lab) {
	c := l.startCluster(3)
	l.runWrk(load{target: c.target(), path: "/hot/x"}, 1)
	heapBefore, _ := c[0].liveMemory()
	residentBefore := c[0].resident()
	runs, sent := l.fill(c.target())
	resident := c[0].resident()
	heap, _ := c[0].liveMemory()
	c.checkLeader()
	keys := numberAfter(c[0].get("/metrics"), "authd_ledger_keys ")
	if keys < sent {
		failf("the leader holds %.0f keys of %.0f", keys, sent)
	}
	l.atMost(fmt.Sprintf("%d keys: bytes of live heap a key on the leader", l.keys), []float64{(heap - heapBefore) / keys}, 100, 64)
	l.note("authd's leader, %.0f keys:\t%.0f resident bytes a key", keys, (resident-residentBefore)/keys)
	all := (&series{samples: runs}).efficiency()
	third := (len(runs) + 2) / 3
	l.note("authd, the first and the last third of those keys:\t%.0f a CPU-second\t%.0f a CPU-second", median(all[:third]), median(all[len(all)-third:]))
	stop(c.target().processes)

	haproxy := l.startHAProxy(keysRule)
	residentBefore = haproxy.processes[0].resident()
	_, sent = l.fill(haproxy)
	l.note("HAProxy, %.0f keys:\t%.0f resident bytes a key", sent, (haproxy.processes[0].resident()-residentBefore)/sent)
}

func (l *lab) fill(t target) (runs []sample, sent float64) {
	for sent < float64(l.keys) {
		run := l.runWrk(load{target: t, path: "/keys/x", newKeys: true}, 1)
		runs = append(runs, run)
		sent += run.requests
	}
	return runs, sent
}

func measureIdle(l *lab) {
	const kib = 1024
	each := float64(l.idleConns) * kib
	n := l.startCluster(3).loadedNode()
	heapBefore, stacksBefore := n.liveMemory()
	before := n.resident()
	l.withIdleConns(n.address, func() {
		l.atMost(fmt.Sprintf("%d idle connections: resident KiB each", l.idleConns), []float64{(n.resident() - before) / each}, 16, 8)
		heap, stacks := n.liveMemory()
		l.note("authd, an idle connection:\t%.1f KiB of live heap\t%.1f KiB of stack", (heap-heapBefore)/each, (stacks-stacksBefore)/each)
	})
	haproxy := l.startHAProxy(hotRule)
	before = haproxy.processes[0].resident()
	l.withIdleConns(haproxy.address, func() {
		l.note("HAProxy, an idle connection:\t%.1f KiB resident", (haproxy.processes[0].resident()-before)/each)
	})
}

// withIdleConns opens connections, sends one request on each, and calls measure while they are idle. It then
// checks that all were still open.
func (l *lab) withIdleConns(address string, measure func()) {
	conns := l.dial(l.idleConns, address)
	defer resetConns(conns)
	askAll := func() {
		for _, conn := range conns {
			must(conn.Write(plainRequest(address, "/hot/x", "")))
			if status := readStatus(conn); status != http.StatusOK {
				failf("an idle connection was answered with %d", status)
			}
		}
	}
	askAll()
	l.pause(3 * time.Second)
	measure()
	askAll()
}

// dial opens count connections, spread evenly over addresses.
func (l *lab) dial(count int, addresses ...string) (conns []net.Conn) {
	var dialer net.Dialer
	for i := range count {
		conn := must(dialer.DialContext(l.ctx, "tcp", addresses[i%len(addresses)]))
		check(conn.SetDeadline(time.Now().Add(2 * time.Minute)))
		conns = append(conns, conn)
	}
	return conns
}

// resetConns closes the connections with a reset, so that none stays in TIME_WAIT.
func resetConns(conns []net.Conn) {
	for _, conn := range conns {
		_ = conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}
}

func readStatus(conn net.Conn) int {
	response := must(http.ReadResponse(bufio.NewReader(conn), nil))
	must(io.Copy(io.Discard, response.Body))
	return response.StatusCode
}
