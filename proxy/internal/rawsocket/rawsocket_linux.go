// Package rawsocket moves bytes on a non-blocking socket at the least cost, for use inside a syscall.RawConn.
package rawsocket

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Receive never blocks, so it need not tell the scheduler.
func Receive(fd uintptr, p []byte) (int, syscall.Errno) { return transfer(unix.SYS_RECVFROM, fd, p, 0) }

// Send never blocks either.
func Send(fd uintptr, p []byte) (int, syscall.Errno) {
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
