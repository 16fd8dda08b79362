package netsink

import "golang.org/x/sys/unix"

// sendQueueSize returns 0 if the kernel does not tell.
func sendQueueSize(fd int) int {
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE)
	if err != nil {
		return 0
	}
	return size
}
