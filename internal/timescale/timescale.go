// Package timescale applies the setting cluster.performance_multiplier.
//
// Only timeouts are scaled: waits after which a node gives up on another. The
// intervals at which nodes show that they are alive are not, and neither is the
// ledger's lease. So nodes with different multipliers can share a cluster while
// the setting is changed one node at a time, and limits stay as exact.
package timescale

import "time"

// Max is the largest Multiplier.
const Max = 10

// Multiplier stretches timeouts. The zero value means 1.
type Multiplier uint8

// Scale returns timeout times the multiplier.
func (m Multiplier) Scale(timeout time.Duration) time.Duration {
	return timeout * time.Duration(max(m, 1))
}
