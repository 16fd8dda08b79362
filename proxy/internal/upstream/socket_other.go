//go:build !linux

package upstream

import (
	"net"
	"syscall"
)

// The lean leg relies on how Linux reports that a socket is ready.
const leanSupported = false

func receive(uintptr, []byte) (int, syscall.Errno) { return 0, syscall.ENOSYS }

func send(uintptr, []byte) (int, syscall.Errno) { return 0, syscall.ENOSYS }

func unacknowledged(net.Conn) int64 { return 0 }
