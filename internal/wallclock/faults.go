//go:build faults

package wallclock

import (
	"os"
	"strings"
	"sync/atomic"
	"time"
)

const faultPollInterval = 5 * time.Millisecond

var injected atomic.Int64

// faultOffset returns how wrong the clock is. AUTHD_FAULT_CLOCK_FILE names a file that holds
// a Go duration, such as "720h" or "-90s". While there is no such file, the clock is right.
func faultOffset() time.Duration { return time.Duration(injected.Load()) }

func init() {
	path := os.Getenv("AUTHD_FAULT_CLOCK_FILE")
	if path == "" {
		return
	}
	readFaultFile(path)
	go func() {
		for range time.Tick(faultPollInterval) {
			readFaultFile(path)
		}
	}()
}

// readFaultFile keeps the last offset if the file holds no duration, as while it is being written.
func readFaultFile(path string) {
	text, err := os.ReadFile(path)
	if os.IsNotExist(err) {
		injected.Store(0)
	} else if offset, err := time.ParseDuration(strings.TrimSpace(string(text))); err == nil {
		injected.Store(int64(offset))
	}
}
