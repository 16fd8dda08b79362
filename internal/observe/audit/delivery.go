package audit

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = 5 * time.Second
)

// delivery sends a spool's lines to one sink, in order, and retries until they are accepted or set aside.
type delivery struct {
	*shipper
	sink sink
	// connection is sink if that is a connectedSink, and otherwise nil.
	connection connectedSink
	// inDoubt holds the end of each batch that is behind the cursor but not yet released, oldest first.
	inDoubt []mark
	// lastAccepted is the last line that the sink took, or nil.
	lastAccepted []byte
	// maxSuspects bounds the lines that one call of examine judges.
	maxSuspects int
	pace        pace
}

func newDelivery(s *shipper, to sink) *delivery {
	connection, _ := to.(connectedSink)
	return &delivery{shipper: s, sink: to, connection: connection, maxSuspects: minSuspects, pace: pace{maxLines: maxBatchLines}}
}

func (d *delivery) run(ctx context.Context) {
	defer func() { _ = d.finishConnection() }() // the next delivery sends again what is in doubt
	backoff := minBackoff
	for ctx.Err() == nil {
		before, _ := d.device.spool.positions()
		attempted, err := d.step(ctx)
		if ctx.Err() != nil || !attempted {
			continue
		}
		d.recordAttempt(err)
		if after, _ := d.device.spool.positions(); err == nil || after > before {
			backoff = minBackoff
		}
		if err != nil {
			var asked retryAfterError
			errors.As(err, &asked)
			ctxtime.Sleep(ctx, max(asked.wait, backoff/2+rand.N(backoff/2)))
			backoff = min(2*backoff, maxBackoff)
		}
	}
}

// step ships one batch, or waits for something to do.
func (d *delivery) step(ctx context.Context) (attempted bool, err error) {
	select {
	case <-d.ended():
		err := d.finishConnection()
		return err != nil, err
	case request := <-d.resends:
		d.resend(ctx, request)
	default:
	}
	lines, err := d.reader.next()
	if err != nil {
		return true, err
	}
	if len(lines) > 0 {
		return true, d.ship(ctx, lines)
	}
	select {
	case <-d.wake:
	case <-d.ended():
	case request := <-d.resends:
		d.resend(ctx, request)
	case <-ctx.Done():
	}
	return false, nil
}

// ship delivers lines, which start at the cursor. After a refusal it goes on with a single line, and doubles
// the batch from there. So a sink that refuses everything costs few requests, and one that limits their size is
// still served.
func (d *delivery) ship(ctx context.Context, lines [][]byte) error {
	size := len(lines)
	maxSize := len(lines)
	for len(lines) > 0 {
		batch := lines[:min(size, d.pace.maxLines, len(lines))]
		done := len(batch)
		var refusal refusalError
		var retry retryAfterError
		var err error
		switch failure := d.send(ctx, batch); {
		case failure == nil:
			d.passAccepted(batch)
			size = min(2*size, maxSize)
		case !errors.As(failure, &refusal):
			errors.As(failure, &retry)
			d.passAccepted(batch[:retry.accepted])
			return failure
		case len(refusal.only) > 0:
			err = d.passPartlyRefused(batch, refusal)
		case len(batch) > 1:
			done = 0
			size = 1
			maxSize = len(batch) / 2
		default:
			done, err = d.examine(ctx, lines, failure)
			maxSize = maxBatchLines
		}
		if err != nil {
			return err
		}
		lines = lines[done:]
	}
	return nil
}

// send is one attempt. If the sink is down, the cursor goes back to the first line that is in doubt.
func (d *delivery) send(ctx context.Context, lines [][]byte) error {
	d.setSendingSince(time.Now())
	defer d.setSendingSince(time.Time{})
	err := d.sink.Send(ctx, lines)
	if d.connection == nil { // a socket has no timeout for a whole batch
		d.pace.record(len(lines), err)
	}
	if err == nil {
		d.lastAccepted = lines[len(lines)-1]
	} else if !isRefusal(err) {
		d.rewind()
	}
	return err
}

func (d *delivery) passAccepted(lines [][]byte) {
	if len(lines) > 0 {
		d.count(&d.delivered, len(lines))
		d.pass(lines)
	}
}

// pass moves the cursor past lines, and releases the batches that the sink can no longer lose.
func (d *delivery) pass(lines [][]byte) {
	var size int64
	for _, line := range lines {
		size += int64(len(line))
	}
	cursor := d.device.spool.advance(size)
	last, _ := positionOf(lines[len(lines)-1]) // the reader returns only entries
	d.reader.passed = &last
	d.inDoubt = append(d.inDoubt, mark{cursor, last})
	d.releaseUpTo(cursor - d.bytesInDoubt())
}

// bytesInDoubt is how much of what was sent last stays in the spool, in case the connection ends badly.
func (d *delivery) bytesInDoubt() int64 {
	switch {
	case d.connection == nil:
		return 0
	case d.connection.IsStream():
		// The receiver's kernel acknowledges bytes that its program has not read.
		return d.device.segmentSize()
	default:
		// Keep the last batch, since an ICMP error comes late.
		return 1
	}
}

func (d *delivery) releaseUpTo(offset int64) {
	var count int
	for count < len(d.inDoubt) && d.inDoubt[count].offset <= offset {
		count++
	}
	if count > 0 {
		d.device.spool.release(d.inDoubt[count-1])
		d.inDoubt = d.inDoubt[count:]
	}
}

func (d *delivery) rewind() {
	if len(d.inDoubt) > 0 {
		d.inDoubt = nil
		d.device.spool.rewind()
	}
}

func (d *delivery) ended() <-chan struct{} {
	if d.connection == nil {
		return nil
	}
	return d.connection.Ended()
}

// finishConnection releases the lines in doubt if the connection ends in order, and otherwise goes back to them.
func (d *delivery) finishConnection() error {
	if d.connection == nil {
		return nil
	}
	if err := d.connection.Finish(); err != nil && len(d.inDoubt) > 0 {
		d.rewind()
		return err
	}
	cursor, _ := d.device.spool.positions()
	d.releaseUpTo(cursor)
	return nil
}
