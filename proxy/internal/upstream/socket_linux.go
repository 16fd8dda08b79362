package upstream

import (
	"net"

	"golang.org/x/sys/unix"
)

const fastSupported = true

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
