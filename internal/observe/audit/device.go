package audit

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/settings"
)

const (
	defaultSpoolSize = 1 << 30
	// flushInterval is how long an entry that nobody waits for may stay in memory.
	flushInterval = 100 * time.Millisecond
	// maxQueuedBytes bounds those entries' bytes, should the disk fall behind.
	maxQueuedBytes = 32 << 20
	droppedFile    = "dropped"
)

// device takes entries into a queue, from which one goroutine writes them to the spool, and another ships them.
type device struct {
	log      *Log
	logger   hclog.Logger
	settings atomic.Pointer[settings.AuditDevice]
	spool    *spool
	shipper  shipper
	// refusing says that requests must be refused for want of room.
	refusing atomic.Bool

	mu          sync.Mutex
	queue       [][]byte
	queuedBytes int64
	// nextFlush is closed when the entries now in the queue have been written, or could not be.
	nextFlush *flush
	full      bool
	// gap counts the entries dropped since the last one that was queued.
	gap, dropped, written uint64
	diskErr               error

	// These are the writer's own.
	chain    chain
	savedGap uint64

	flushNow, stop, stopped chan struct{}
}

type flush struct {
	done chan struct{}
	err  error
}

func openDevice(log *Log, name string) (*device, error) {
	spool, last, err := openSpool(filepath.Join(log.dir, name+".device"))
	if err != nil {
		return nil, err
	}
	d := &device{
		log: log, logger: log.logger.With("device", name), spool: spool, chain: last, nextFlush: &flush{done: make(chan struct{})},
		flushNow: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	d.gap = readNumber(filepath.Join(spool.dir, droppedFile))
	d.savedGap = d.gap
	return d, nil
}

func (d *device) start(s *settings.AuditDevice, to sink) {
	d.settings.Store(s)
	d.shipper.start(d, to)
	go d.writeLoop()
}

func (d *device) maxBacklog() int64 { return d.settings.Load().SpoolSize.Or(defaultSpoolSize) }

func (d *device) refusesWhenFull() bool { return d.settings.Load().OnFull == "refuse" }

func (d *device) backlog() int64 {
	cursor, end := d.spool.positions()
	return end - cursor
}

// add queues an entry, and returns nil if it was dropped instead. Room past the
// limit is kept for the vital entries, and for requests admitted before refusing began.
func (d *device) add(body []byte, isAdminWrite bool) *flush {
	const reserve = 2 * maxQueuedBytes
	d.mu.Lock()
	defer d.mu.Unlock()
	d.updateFull()
	if d.full && ((!isAdminWrite && !d.refusesWhenFull()) || d.queuedBytes >= reserve || d.backlog() >= d.maxBacklog()+reserve) {
		d.gap++
		d.dropped++
		return nil
	}
	d.enqueueGap()
	d.enqueue(body)
	if d.queuedBytes > maxQueuedBytes/8 {
		notify(d.flushNow)
	}
	return d.nextFlush
}

func (d *device) enqueue(body []byte) {
	d.queue = append(d.queue, body)
	d.queuedBytes = d.queuedBytes + int64(len(body))
}

func (d *device) enqueueGap() {
	if d.gap > 0 {
		d.enqueue((&entry{Time: time.Now().UTC(), Type: "gap", Node: d.log.node, Dropped: d.gap}).encode())
		d.gap = 0
	}
}

// updateFull settles whether there is room. It needs mu.
func (d *device) updateFull() {
	used := d.backlog() + d.queuedBytes
	limit := d.maxBacklog()
	if d.full {
		// Some way below the limit, so that the state does not change with every entry.
		limit -= limit / 8
	}
	full := used >= limit || d.queuedBytes >= maxQueuedBytes || (d.diskErr != nil && d.refusesWhenFull())
	switch {
	case full == d.full:
	case !full:
		d.logger.Info("the audit spool has room again")
	case d.refusesWhenFull():
		d.logger.Error("the audit spool is full, so requests are refused")
	default:
		d.logger.Error("the audit spool is full, so entries are dropped")
	}
	d.full = full
	d.refusing.Store(full && d.refusesWhenFull())
}

func notify(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (d *device) writeLoop() {
	defer close(d.stopped)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-d.flushNow:
		case <-d.stop:
			d.write(true)
			return
		}
		d.write(false)
	}
}

// write moves the queue to the spool. Entries that the disk does not take stay in the queue.
func (d *device) write(last bool) {
	d.mu.Lock()
	d.updateFull()
	if !d.full || last {
		d.enqueueGap()
	}
	bodies := d.queue
	size := d.queuedBytes
	flushed := d.nextFlush
	if len(bodies) > 0 {
		d.nextFlush = &flush{done: make(chan struct{})}
	}
	d.mu.Unlock()

	if len(bodies) > 0 {
		flushed.err = d.append(bodies)
		d.finishWrite(len(bodies), size, flushed.err)
		close(flushed.done)
		notify(d.shipper.wake)
	}
	d.saveGap()
}

func (d *device) append(bodies [][]byte) error {
	const maxSegmentSize = 4 << 20
	key, err := d.log.keys.chainKey()
	if err != nil {
		return err
	}
	var lines []byte
	next := d.chain
	for _, body := range bodies {
		lines = next.append(lines, body, key)
	}
	if err := d.spool.append(lines, min(maxSegmentSize, d.maxBacklog()/4)); err != nil {
		return err
	}
	d.chain = next
	return nil
}

func (d *device) finishWrite(count int, size int64, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		d.queue = append([][]byte(nil), d.queue[count:]...)
		d.queuedBytes = d.queuedBytes - size
		d.written = d.written + uint64(count)
	} else if d.diskErr == nil {
		d.logger.Error("cannot write to the audit spool; entries wait in memory", "error", err)
	}
	d.diskErr = err
	d.updateFull()
}

// saveGap lets the next start mark a gap that a crash cut short.
func (d *device) saveGap() {
	d.mu.Lock()
	gap := d.gap
	d.mu.Unlock()
	if gap != d.savedGap {
		writeNumber(filepath.Join(d.spool.dir, droppedFile), gap)
		d.savedGap = gap
	}
}

// waitFlushed returns nil once a flush is on disk.
func (d *device) waitFlushed(ctx context.Context, flushed *flush) error {
	name := d.settings.Load().Name
	if flushed == nil {
		return fmt.Errorf("the spool of audit device %q is full", name)
	}
	select {
	case <-flushed.done:
		if flushed.err != nil {
			return fmt.Errorf("audit device %q cannot write to its spool: %w", name, flushed.err)
		}
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the spool of audit device %q did not reach the disk in time", name)
	}
}

// close writes what is queued, and ships until ctx ends or the sink fails.
func (d *device) close(ctx context.Context) {
	close(d.stop)
	<-d.stopped
	d.shipper.waitShipped(ctx)
	d.shipper.close()
	d.spool.close()
}
