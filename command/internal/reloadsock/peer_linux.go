package reloadsock

import (
	"cmp"
	"net"
	"syscall"
)

const supported = true

func peerOf(conn *net.UnixConn) (peer, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return peer{}, err
	}
	var credentials *syscall.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		credentials, err = syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	})
	if err := cmp.Or(controlErr, err); err != nil {
		return peer{}, err
	}
	return peer{pid: int(credentials.Pid), uid: int(credentials.Uid)}, nil
}
