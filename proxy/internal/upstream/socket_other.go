//go:build !linux

package upstream

import (
	"net"
	"syscall"
)

// The fast transport relies on how Linux reports that a socket is ready.
const fastSupported = false

func unacknowledged(net.Conn) int64 { return 0 }

func deferPortChoice(_, _ string, _ syscall.RawConn) error { return nil }
