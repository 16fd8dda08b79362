package fastlane

import (
	"math"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// hangups tells when the peers of some sockets leave. It is a poller of its own
// because it must read nothing, and because Go's is locked while a request is served.
type hangups struct {
	poller int

	mu      sync.Mutex
	lastID  int32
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

// add has left called if the peer ends its sending half, and returns an id that is never 0.
func (h *hangups) add(socket syscall.RawConn, left func()) int32 {
	h.mu.Lock()
	for taken := true; taken; taken = h.waiting[h.lastID] != nil {
		h.lastID = h.lastID%math.MaxInt32 + 1
	}
	id := h.lastID
	h.waiting[id] = left
	h.mu.Unlock()
	// If the kernel has no room, the request finds out at its next write.
	if h.control(socket, unix.EPOLL_CTL_ADD, id) != nil {
		left()
	}
	return id
}

func (h *hangups) remove(socket syscall.RawConn, id int32) {
	_ = h.control(socket, unix.EPOLL_CTL_DEL, id) // a closed socket leaves by itself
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
