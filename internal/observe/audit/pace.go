package audit

import (
	"errors"
	"net"
)

const (
	// A batch shrinks faster than it grows, since each timeout stops delivery and may repeat entries.
	shrinkFactor    = 4
	batchesToDouble = 4
)

// pace fits the size of a batch to a slow sink. A backlog makes full batches, so a sink that cannot take one within
// the timeout would otherwise never catch up.
type pace struct {
	// maxLines is the most lines in the next batch.
	maxLines int
	// accepted counts the batches of maxLines that the sink has taken since maxLines changed.
	accepted int
}

// record takes the result of an attempt to send count lines.
func (p *pace) record(count int, err error) {
	var network net.Error
	switch {
	case errors.As(err, &network) && network.Timeout():
		*p = pace{maxLines: max(1, count/shrinkFactor)}
	case err == nil && count >= p.maxLines:
		p.accepted++
		if p.accepted == batchesToDouble {
			*p = pace{maxLines: min(2*p.maxLines, maxBatchLines)}
		}
	}
}
