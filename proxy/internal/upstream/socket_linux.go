package upstream

import (
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const leanSupported = true

// receive and send never block, so they need not tell the scheduler.
func receive(fd uintptr, p []byte) (int, syscall.Errno) { return transfer(unix.SYS_RECVFROM, fd, p, 0) }

func send(fd uintptr, p []byte) (int, syscall.Errno) {
	return transfer(unix.SYS_SENDTO, fd, p, unix.MSG_NOSIGNAL)
}

func transfer(call, fd uintptr, p []byte, flags uintptr) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
		if errno == 0 {
			return int(n), 0
		} else if errno != syscall.EINTR {
			return 0, errno
		}
	}
}

// unacknowledged counts the bytes that the peer's kernel has not confirmed, or
// none if that cannot be known. A peer that closed in good order without
// confirming them had closed before they came, so its program never saw them.
func unacknowledged(conn net.Conn) (count int64) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return 0
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if queued, err := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ); err == nil {
				count = int64(queued)
			}
		})
	}
	return count
}
