//go:build !linux && !darwin

package netsink

// sendQueueSize returns 0, because the kernel is not asked.
func sendQueueSize(int) int { return 0 }
