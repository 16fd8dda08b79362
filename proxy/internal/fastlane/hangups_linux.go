package fastlane

import (
	"math"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// hangups reports when the peers of some sockets disconnect. It has its own epoll instance, because it must not
// read from the sockets, and because RawConn.Read holds a socket's place in Go's poller while a request is served.
type hangups struct {
	poller int

	// mu guards lastID and waiting. It is held while a callback runs.
	mu     sync.Mutex
	lastID int32
	// waiting holds each socket's callback, by the id that its epoll events carry.
	waiting map[int32]func()
}

var sharedHangups = sync.OnceValues(func() (*hangups, error) {
	poller, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	h := &hangups{poller: poller, waiting: map[int32]func(){}}
	go h.run()
	return h, nil
})

func (h *hangups) run() {
	events := make([]unix.EpollEvent, 64)
	for {
		n, _ := unix.EpollWait(h.poller, events, -1) // it fails only by being interrupted
		h.mu.Lock()
		for _, event := range events[:max(n, 0)] {
			if left := h.waiting[event.Fd]; left != nil {
				left()
			}
		}
		h.mu.Unlock()
	}
}

// add arranges for left to be called if the peer closes its sending half.
// It returns an id for remove, which is never 0.
func (h *hangups) add(socket syscall.RawConn, left func()) int32 {
	h.mu.Lock()
	for taken := true; taken; taken = h.waiting[h.lastID] != nil {
		h.lastID = h.lastID%math.MaxInt32 + 1
	}
	id := h.lastID
	h.waiting[id] = left
	h.mu.Unlock()
	// If the socket is already closed, the client has gone. If only epoll refuses it,
	// the disconnect is noticed at the request's next write.
	if h.control(socket, unix.EPOLL_CTL_ADD, id) != nil {
		left()
	}
	return id
}

func (h *hangups) remove(socket syscall.RawConn, id int32) {
	_ = h.control(socket, unix.EPOLL_CTL_DEL, id) // epoll drops a closed socket by itself
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.waiting, id)
}

// control fails only if the socket has been closed.
func (h *hangups) control(socket syscall.RawConn, operation int, id int32) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.EpollCtl(h.poller, operation, int(fd), &unix.EpollEvent{Events: unix.EPOLLRDHUP | unix.EPOLLONESHOT, Fd: id})
	})
}
