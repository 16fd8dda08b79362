package netsink

import "golang.org/x/sys/unix"

// sendQueueSize returns 0 if the kernel does not tell.
func sendQueueSize(fd int) int {
	size, _ := unix.IoctlGetUint32(fd, unix.SIOCOUTQ)
	return int(size)
}
