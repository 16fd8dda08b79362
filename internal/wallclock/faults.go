//go:build faults

package wallclock

import (
	"os"
	"strings"
	"sync/atomic"
	"time"
)

const faultPollInterval = 5 * time.Millisecond

var injected = watchFaultFile(os.Getenv("AUTHD_FAULT_CLOCK_FILE"))

// faultOffset returns how wrong the host's clock is. AUTHD_FAULT_CLOCK_FILE names a file that holds
// a Go duration, such as "720h" or "-90s". While there is no such file, the clock is right.
func faultOffset() time.Duration { return time.Duration(injected.Load()) }

func watchFaultFile(path string) *atomic.Int64 {
	offset := new(atomic.Int64)
	if path == "" {
		return offset
	}
	readFaultFile(path, offset)
	go func() {
		for range time.Tick(faultPollInterval) {
			readFaultFile(path, offset)
		}
	}()
	return offset
}

// readFaultFile keeps the last offset if the file holds no duration, as while it is being written.
func readFaultFile(path string, into *atomic.Int64) {
	text, err := os.ReadFile(path)
	if os.IsNotExist(err) {
		into.Store(0)
	} else if offset, err := time.ParseDuration(strings.TrimSpace(string(text))); err == nil {
		into.Store(int64(offset))
	}
}
