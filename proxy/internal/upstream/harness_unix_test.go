//go:build unix

package upstream

import "syscall"

// reuseAddress lets a test later listen on the socket's port, by naming it.
func reuseAddress(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1) })
}
