//go:build !faults

package wallclock

import "time"

func faultOffset() time.Duration { return 0 }
