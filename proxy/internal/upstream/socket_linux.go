package upstream

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

const fastSupported = true

// unacknowledged returns how many written bytes the peer's TCP has not acknowledged, or 0 if that
// cannot be known. If the peer closed without a reset and left bytes unacknowledged, it had
// closed before they arrived, so its program never read them.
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

// deferPortChoice lets a socket that is bound to a source address get its port when it connects. A port that is
// chosen earlier must be free towards every server, so that the node would run out of them much sooner.
func deferPortChoice(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1) })
}
