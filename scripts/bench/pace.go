//go:build linux

package main

import (
	"bytes"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Requests fall due in small groups, one for each tick.
	tick             = 200 * time.Microsecond
	pacedConnections = 64
	pacedWarmUp      = 200 * time.Millisecond
)

// pacer sends requests at a fixed rate. It times each from when it was due, not from
// when a connection was free, so a stall counts against every request that it delays.
// It has a poller of its own, since Go's timers are no finer than a millisecond.
type pacer struct {
	poller, timer int
	request       []byte
	perTick       float64
	start         time.Time
	conns         []pacedConn
	// free is a queue, so that every connection is used.
	free           chan *pacedConn
	sent, answered int
	// milliseconds has the latency of each request that was due after the warm-up.
	milliseconds []float64
}

type pacedConn struct {
	fd     int
	due    time.Duration
	answer []byte
}

func sendAtRate(address string, rate float64, seconds int) (milliseconds []float64) {
	length := pacedWarmUp + time.Duration(seconds)*time.Second
	total := int(rate * length.Seconds())
	p := &pacer{
		request: plainRequest(address, "/hot/x", ""), perTick: rate * tick.Seconds(),
		conns: make([]pacedConn, pacedConnections), free: make(chan *pacedConn, pacedConnections), milliseconds: make([]float64, 0, total),
	}
	defer p.close()
	p.open(netip.MustParseAddrPort(address))
	events := make([]unix.EpollEvent, pacedConnections+1)
	for p.answered < total {
		if time.Since(p.start) > length+30*time.Second {
			failf("%s answered only %d of %d requests", address, p.answered, total)
		}
		p.sendDue(total)
		n, err := unix.EpollWait(p.poller, events, -1)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		for _, event := range events[:must(n, err)] {
			if event.Fd < 0 {
				var ticks [8]byte
				must(unix.Read(p.timer, ticks[:]))
			} else {
				p.receive(&p.conns[event.Fd])
			}
		}
	}
	return p.milliseconds
}

func plainRequest(address, path, fields string) []byte {
	return []byte("GET " + path + " HTTP/1.1\r\nHost: " + address + "\r\nAuthorization: Bearer " + aliceToken + "\r\n" + fields + "\r\n")
}

func (p *pacer) open(address netip.AddrPort) {
	p.poller = must(unix.EpollCreate1(unix.EPOLL_CLOEXEC))
	watch := func(fd, id int) {
		check(unix.EpollCtl(p.poller, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(id)}))
	}
	for i := range p.conns {
		c := &p.conns[i]
		c.fd = must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
		c.answer = make([]byte, 0, 4096)
		check(unix.Connect(c.fd, &unix.SockaddrInet4{Port: int(address.Port()), Addr: address.Addr().As4()}))
		watch(c.fd, i)
		p.free <- c
	}
	p.timer = must(unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC))
	watch(p.timer, -1)
	every := unix.NsecToTimespec(int64(tick))
	p.start = time.Now()
	check(unix.TimerfdSettime(p.timer, 0, &unix.ItimerSpec{Interval: every, Value: every}, nil))
}

func (p *pacer) close() {
	fds := []int{p.poller, p.timer}
	for _, c := range p.conns {
		fds = append(fds, c.fd)
	}
	for _, fd := range fds {
		if fd != 0 {
			_ = unix.Close(fd)
		}
	}
}

func (p *pacer) sendDue(total int) {
	for now := time.Since(p.start); p.sent < total && len(p.free) > 0; p.sent++ {
		due := time.Duration(float64(p.sent)/p.perTick) * tick
		if due > now {
			return
		}
		c := <-p.free
		c.due = due
		must(unix.Write(c.fd, p.request))
	}
}

func (p *pacer) receive(c *pacedConn) {
	n := must(unix.Read(c.fd, c.answer[len(c.answer):cap(c.answer)]))
	c.answer = c.answer[:len(c.answer)+n]
	if n == 0 || !bytes.HasPrefix(c.answer, []byte("HTTP/1.1 200 ")) {
		failf("expected 200, got %q", c.answer)
	}
	if !bytes.HasSuffix(c.answer, []byte(backendBody)) {
		return
	}
	p.answered++
	if c.due >= pacedWarmUp {
		p.milliseconds = append(p.milliseconds, (time.Since(p.start)-c.due).Seconds()*1000)
	}
	c.answer = c.answer[:0]
	p.free <- c
}
