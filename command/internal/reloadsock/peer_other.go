//go:build !linux

package reloadsock

import (
	"errors"
	"net"
)

const supported = false

func peerOf(*net.UnixConn) (peer, error) { return peer{}, errors.ErrUnsupported }
