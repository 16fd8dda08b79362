//go:build !linux

package fastlane

import (
	"errors"
	"syscall"
)

// hangups exists only on Linux, so elsewhere there is no Server.
type hangups struct{}

func sharedHangups() (*hangups, error) { return nil, errors.ErrUnsupported }

func (*hangups) add(syscall.RawConn, func()) int32 { return 0 }
func (*hangups) remove(syscall.RawConn, int32)     {}
