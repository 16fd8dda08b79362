package audit

import (
	"context"
	"fmt"
	"math/rand/v2"
)

// A refusal does not say whose fault it is: Splunk answers 400 both to a bad entry and to every entry if its own
// config is wrong. So a line is set aside only if the sink refuses it alone, then accepts another line, the
// witness, and then refuses it again. Without a witness the sink is down.
//
// The bounds on the lines that are judged together keep an outage at a few requests for each attempt, and a long
// run of bad lines at few witnesses.
const (
	minSuspects = 3
	maxSuspects = 96
)

// examine decides about lines[0], which the sink has refused alone with cause, and about the refused lines that
// follow it. It returns how many lines the cursor has passed.
func (d *delivery) examine(ctx context.Context, lines [][]byte, cause error) (passed int, err error) {
	limit := min(len(lines), d.maxSuspects)
	suspects := 1
	for ; suspects < limit; suspects++ {
		if err = d.send(ctx, lines[suspects:suspects+1]); !isRefusal(err) {
			break
		}
	}
	nextIsWitness := suspects < limit
	grown := min(2*d.maxSuspects, maxSuspects)
	d.maxSuspects = minSuspects
	if !nextIsWitness {
		err = d.findWitness(ctx, lines[suspects:], cause)
	}
	if err != nil {
		return 0, err
	}
	anyAccepted, err := d.retrySuspects(ctx, lines[:suspects])
	switch {
	case err != nil || anyAccepted:
		// The witness overtook a line that was accepted after all, so it is sent again in its place.
		return suspects, err
	case nextIsWitness:
		d.passAccepted(lines[suspects : suspects+1])
		return suspects + 1, nil
	default:
		d.maxSuspects = grown
		return suspects, nil
	}
}

// findWitness returns nil if the sink accepts some line, which it then gets twice. Otherwise it returns cause.
func (d *delivery) findWitness(ctx context.Context, later [][]byte, cause error) error {
	known := d.lastAccepted
	if known == nil && len(later) > 0 {
		known = later[rand.N(len(later))]
	}
	for _, line := range [][]byte{known, d.device.spool.newestLine()} {
		if line == nil {
			continue
		}
		if err := d.send(ctx, [][]byte{line}); !isRefusal(err) {
			return err
		}
	}
	return cause
}

// retrySuspects sends each line once more, and sets aside those that are refused.
func (d *delivery) retrySuspects(ctx context.Context, suspects [][]byte) (anyAccepted bool, err error) {
	for i := range suspects {
		line := suspects[i : i+1]
		switch err := d.send(ctx, line); {
		case err == nil:
			anyAccepted = true
			d.passAccepted(line)
		case !isRefusal(err):
			return false, err
		default:
			if err := d.putAside(line, err); err != nil {
				return false, err
			}
			d.pass(line)
		}
	}
	return anyAccepted, nil
}

// passPartlyRefused needs no witness, because the sink accepted the other lines of the same batch.
func (d *delivery) passPartlyRefused(batch [][]byte, refusal refusalError) error {
	var refused [][]byte
	for _, i := range refusal.only {
		refused = append(refused, batch[i])
	}
	if err := d.putAside(refused, refusal); err != nil {
		return err
	}
	d.count(&d.delivered, len(batch)-len(refused))
	d.pass(batch)
	return nil
}

// putAside stores lines that the sink refused, so that the cursor may pass them.
func (d *delivery) putAside(lines [][]byte, cause error) error {
	device := d.device
	deleted, err := device.setAside.makeRoom(2*device.currentRoom().maxSegmentSize(), !device.refusesWhenFull())
	if deleted > 0 {
		device.countLost(uint64(deleted), "the oldest set-aside entries were deleted to make room")
	}
	if err == nil {
		err = device.setAside.add(lines)
	}
	if err != nil {
		return fmt.Errorf("cannot set aside a refused entry: %w", err)
	}
	count := d.count(&d.rejected, len(lines))
	if d.rejectionLog.Allow() {
		device.logger.Error("audit entry rejected by the sink, and set aside", "error", cause, "kept_in", device.setAside.path, "rejected_so_far", count)
	}
	return nil
}
