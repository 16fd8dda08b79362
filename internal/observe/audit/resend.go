package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// resendTimeout bounds one call of Resend. New entries wait in the spool meanwhile.
const resendTimeout = 20 * time.Second

// ErrUnknownDevice means that no device has the name.
var ErrUnknownDevice = errors.New("unknown audit device")

// Resent is the outcome of [Log.Resend].
type Resent struct {
	// Delivered entries were accepted this time. Remaining ones are still set aside.
	Delivered, Remaining int
	// Cause is why entries remain.
	Cause error
}

type resendRequest struct {
	// count is how many lines were set aside before the "resend" entry, which vouches only for those.
	count    int
	deadline time.Time
	// done has room for the answer.
	done chan Resent
}

// Resend sends a device's set-aside entries to its sink again. They arrive out of order, so a "resend" entry goes
// first, which tells the verifier to expect them.
func (l *Log) Resend(ctx context.Context, name string) (Resent, error) {
	set := l.active.Load()
	at := slices.IndexFunc(set.all, func(d *device) bool { return d.settings.Load().Name == name })
	if at < 0 || set.late != nil {
		return Resent{}, ErrUnknownDevice
	}
	d := set.all[at]
	d.setAside.refresh()
	request := resendRequest{count: int(d.setAside.count.Load()), deadline: time.Now().Add(resendTimeout), done: make(chan Resent, 1)}
	if request.count == 0 {
		return Resent{}, nil
	}
	ctx, cancel := context.WithDeadline(ctx, request.deadline.Add(spoolWriteTimeout))
	defer cancel()
	if err := d.announceResend(ctx); err != nil {
		return Resent{Remaining: request.count, Cause: err}, nil
	}
	select {
	case d.shipper.resends <- request:
	case <-ctx.Done():
	}
	select {
	case resent := <-request.done:
		return resent, nil
	case <-ctx.Done():
		return Resent{Remaining: int(d.setAside.count.Load()), Cause: errResendTimeout}, nil
	}
}

var errResendTimeout = errors.New("the time for one call ran out; call again for the rest")

// announceResend returns nil once the sink has the "resend" entry. If the sink is down, the entry is sent later.
func (d *device) announceResend(ctx context.Context) error {
	flushed := d.add((&entry{Time: time.Now().UTC(), Type: "resend", Node: d.log.node}).encode(), true)
	notify(d.flushNow)
	if err := d.waitFlushed(ctx, flushed); err != nil {
		return err
	}
	_, end := d.spool.positions()
	// An earlier failure does not count, since the operator may have just repaired the sink.
	for attempts := 0; ; attempts++ {
		progress, lastErr := d.shipper.state()
		if cursor, _ := d.spool.positions(); cursor >= end {
			return nil
		}
		if lastErr != nil && attempts > 1 {
			return fmt.Errorf("the sink is down: %w", lastErr)
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return errors.New("the sink has not yet taken the entries that wait in the spool")
		}
	}
}

func (d *delivery) resend(ctx context.Context, request resendRequest) {
	ctx, cancel := context.WithDeadline(ctx, request.deadline)
	defer cancel()
	setAside := d.device.setAside
	all, err := setAside.lines()
	if err != nil {
		request.done <- Resent{Remaining: request.count, Cause: err}
		return
	}
	count := min(request.count, len(all))
	remaining, delivered, cause := d.sendEach(ctx, all[:count])
	remaining = append(remaining, all[count:]...)
	d.count(&d.delivered, delivered)
	if err := setAside.replace(remaining); err != nil {
		request.done <- Resent{Delivered: delivered, Remaining: len(all), Cause: err}
		return
	}
	d.device.logger.Info("set-aside audit entries sent again", "delivered", delivered, "remaining", len(remaining))
	request.done <- Resent{Delivered: delivered, Remaining: len(remaining), Cause: cause}
}

// sendEach returns the lines that the sink did not take. Those that it was not offered come first, so that the
// next call starts with them.
func (d *delivery) sendEach(ctx context.Context, lines [][]byte) (remaining [][]byte, delivered int, cause error) {
	const maxSize = 64
	lines = slices.DeleteFunc(slices.Clone(lines), func(line []byte) bool {
		_, ok := positionOf(line)
		return !ok // a crash cut it short, and the spool then delivered it or set it aside again
	})
	for size := 1; len(lines) > 0; {
		batch := lines[:min(size, len(lines))]
		switch err := d.send(ctx, batch); {
		case err == nil:
			delivered += len(batch)
			lines = lines[len(batch):]
			size = min(2*size, maxSize)
		case ctx.Err() != nil:
			return slices.Concat(lines, remaining), delivered, errResendTimeout
		case !isRefusal(err):
			return slices.Concat(lines, remaining), delivered, err
		case len(batch) > 1:
			size = 1
		default:
			remaining = append(remaining, batch[0])
			lines = lines[1:]
			cause = err
		}
	}
	return remaining, delivered, cause
}
