//go:build !linux

// Package rawsocket moves bytes on a non-blocking socket at the least cost, on Linux.
package rawsocket

import "syscall"

// Receive always fails.
func Receive(uintptr, []byte) (int, syscall.Errno) { return 0, syscall.ENOSYS }

// Send always fails.
func Send(uintptr, []byte) (int, syscall.Errno) { return 0, syscall.ENOSYS }
