package audit

import (
	"bytes"
	"errors"
	"fmt"
	"time"
)

// damagedSpool is the "error" of a gap entry that follows damage.
const damagedSpool = "the spool was damaged"

// reader takes the lines to ship out of a spool. It skips what is damaged, and reports the entries that are
// missing. Only the shipper's goroutine uses it.
type reader struct {
	device *device
	// checkedTo is the offset up to which entries have been checked for a jump in their numbers. A line that is
	// read again after a failure is not checked again.
	checkedTo int64
	// last is the entry that ends at checkedTo, or nil if that is not known.
	last *chain
	// passed is the last entry that the cursor has passed, or nil if that is not known.
	passed *chain
	// skippedTo is the end of the last damage that was reported.
	skippedTo int64
}

// next returns up to maxBatchLines entries from the cursor on, or none if the spool is shipped.
func (r *reader) next() ([][]byte, error) {
	spool := r.device.spool
	for {
		offset, _ := spool.positions()
		data, err := spool.read(maxBatchBytes)
		var damage damageError
		if errors.As(err, &damage) {
			r.skip(offset, damage.size)
			continue
		}
		if err != nil || len(data) == 0 {
			return nil, err
		}
		if lines := r.leadingEntries(offset, data); len(lines) > 0 {
			return lines, nil
		}
		r.skip(offset, leadingDamage(data))
	}
}

func (r *reader) leadingEntries(offset int64, data []byte) (lines [][]byte) {
	for line := range bytes.Lines(data) {
		position, ok := positionOf(line)
		if !ok || len(lines) == maxBatchLines {
			break
		}
		lines = append(lines, line)
		offset += int64(len(line))
		if offset > r.checkedTo {
			r.checkedTo = offset
			r.check(line, position)
		}
	}
	return lines
}

func leadingDamage(data []byte) (size int64) {
	for line := range bytes.Lines(data) {
		if _, ok := positionOf(line); ok {
			break
		}
		size += int64(len(line))
	}
	return size
}

// check reports the entries that are missing before line.
func (r *reader) check(line []byte, position chain) {
	last := r.last
	r.last = &position
	if last == nil {
		return
	}
	expected := uint64(1)
	if last.stream == position.stream {
		expected = last.seq + 1
	}
	if position.seq <= expected {
		return
	}
	// The loss that openSpool found is already counted, and the entry after it says so.
	if fields, _ := parseChainFields(line); fields.Error != damagedSpool || fields.Dropped == 0 {
		r.device.countLost(position.seq-expected, fmt.Sprintf("%s: entries %d to %d are missing", damagedSpool, expected, position.seq-1))
	}
}

// skip moves the cursor past damage. It adds an entry, so that the loss shows even if no other entry follows.
func (r *reader) skip(offset, size int64) {
	d := r.device
	d.spool.advance(size)
	if offset+size > r.skippedTo {
		r.skippedTo = offset + size
		// The skipped entries may have been whole when they were checked.
		r.checkedTo = offset + size
		r.last = r.passed
		d.logger.Error("audit spool is damaged; skipping a part of it", "dir", d.spool.dir, "offset", offset, "bytes", size)
		d.add(d.damageEntry(0), true)
	}
}

func (d *device) damageEntry(lost uint64) []byte {
	return (&entry{Time: time.Now().UTC(), Type: "gap", Node: d.log.node, Error: damagedSpool, Dropped: lost}).encode()
}
