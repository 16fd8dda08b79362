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
	// healthInterval is how often a device brings the health checks up to date.
	healthInterval = 500 * time.Millisecond
	// maxQueuedBytes bounds the queue. If the disk falls that far behind, the device counts as full.
	maxQueuedBytes = 32 << 20
	droppedFile    = "dropped"
)

// device is one configured destination. Requests add entries to its queue, writeLoop moves them to the spool,
// and the shipper sends them from there to the sink.
type device struct {
	log      *Log
	logger   hclog.Logger
	settings atomic.Pointer[settings.AuditDevice]
	spool    *spool
	shipper  shipper
	setAside *setAside
	// refusing is full && refusesWhenFull(), copied here so that requests can read it without mu.
	refusing atomic.Bool

	// mu guards the fields from queue to diskErr. It is never held while the spool is written.
	mu sync.Mutex
	// queue holds the encoded entries that are not yet in the spool, oldest first. Only writeLoop removes any, and
	// only after they are on disk.
	queue [][]byte
	// queuedBytes is the total size of the entries in queue.
	queuedBytes int64
	// nextFlush completes with the next attempt to write the queue to the spool.
	nextFlush *flush
	// full is set while the device has no room; see updateFull.
	full bool
	// gap counts the entries dropped since the last "gap" entry was queued.
	gap uint64
	// dropped and written count entries since the device was opened.
	dropped, written uint64
	// room is what the volume had left for the spool, when it was last measured.
	room room
	// diskErr is the result of the last write to the spool.
	diskErr error

	// chain is the position of the last entry in the spool. Only writeLoop uses it.
	chain chain
	// savedGap is the value of gap that is in droppedFile. Only writeLoop uses it.
	savedGap uint64

	// flushNow makes writeLoop write without waiting for flushInterval.
	flushNow chan struct{}
	// stop is closed by close, and stopped by writeLoop after its last write.
	stop, stopped chan struct{}
}

// flush is one attempt to write the queue to the spool. Read err only after done is closed.
type flush struct {
	done chan struct{}
	err  error
}

func openDevice(log *Log, name string) (*device, error) {
	spool, found, err := openSpool(filepath.Join(log.dir, name+".device"))
	if err != nil {
		return nil, err
	}
	d := &device{
		log: log, logger: log.logger.With("device", name), spool: spool, chain: found.last, nextFlush: &flush{done: make(chan struct{})},
		flushNow: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	d.setAside = openSetAside(spool.dir)
	d.gap = readNumber(filepath.Join(spool.dir, droppedFile))
	d.savedGap = d.gap
	d.room = d.measureRoom()
	d.shipper.reader.last = found.shipped
	d.shipper.reader.passed = found.shipped
	if found.damaged {
		d.countLost(found.lost, damagedSpool+": its end is missing")
		d.enqueue(d.damageEntry(found.lost))
	}
	return d, nil
}

func (d *device) start(s *settings.AuditDevice, to sink) {
	d.settings.Store(s)
	d.shipper.start(d, to)
	go d.writeLoop()
}

func (d *device) maxBacklog() int64 { return d.settings.Load().SpoolSize.Or(defaultSpoolSize) }

func (d *device) currentRoom() room {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.room
}

// segmentSize is 4 MiB, or less for a small spool or volume.
func (d *device) segmentSize() int64 { return min(d.maxBacklog()/4, d.currentRoom().maxSegmentSize()) }

func (d *device) refusesWhenFull() bool { return d.settings.Load().OnFull == "refuse" }

// backlog returns the bytes in the spool that are not yet shipped.
func (d *device) backlog() int64 {
	cursor, end := d.spool.positions()
	return end - cursor
}

// add queues an entry and returns the flush that will write it, or nil if it dropped the entry or does not want it.
//
// A full device still accepts entries, until its reserve is spent, in two cases: the entries of admin writes, and,
// with on_full = "refuse", those of requests that were admitted before it filled up.
func (d *device) add(body []byte, isAdminWrite bool) *flush {
	if !d.wants(body) {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.updateFull()
	if d.full && ((!isAdminWrite && !d.refusesWhenFull()) || d.reserveIsSpent()) {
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

// countLost reports entries that were in the chain and will never be delivered. Their numbers are missing at the
// sink, so they need no "gap" entry.
func (d *device) countLost(count uint64, cause string) {
	d.mu.Lock()
	d.dropped += count
	d.mu.Unlock()
	d.logger.Error("audit entries lost", "count", count, "cause", cause)
}

// reserveIsSpent reports whether a full device can take no more at all. The caller holds mu.
func (d *device) reserveIsSpent() bool {
	const reserve = 2 * maxQueuedBytes
	return d.queuedBytes >= reserve || d.backlog() >= d.maxBacklog()+reserve || d.room.reserveIsSpent(d.queuedBytes)
}

// enqueue must be called with mu held.
func (d *device) enqueue(body []byte) {
	d.queue = append(d.queue, body)
	d.queuedBytes += int64(len(body))
}

// enqueueGap queues a "gap" entry if any entries were dropped, so that the chain records the loss. The caller
// holds mu.
func (d *device) enqueueGap() {
	if d.gap > 0 {
		d.enqueue((&entry{Time: time.Now().UTC(), Type: "gap", Node: d.log.node, Dropped: d.gap}).encode())
		d.gap = 0
	}
}

// updateFull recomputes full and refusing, and logs a change. The caller holds mu.
func (d *device) updateFull() {
	used := d.backlog() + d.queuedBytes
	limit := d.maxBacklog()
	if d.full {
		// Stay full until an eighth is free, so that the state does not flip with every entry.
		limit -= limit / 8
	}
	atFloor := d.room.atFloor(d.queuedBytes, d.full)
	full := used >= limit || atFloor || d.queuedBytes >= maxQueuedBytes || (d.diskErr != nil && d.refusesWhenFull())
	switch {
	case full == d.full:
	case !full:
		d.logger.Info("audit spool no longer full")
	case d.refusesWhenFull():
		d.logger.Error("audit spool full; refusing requests", "disk_nearly_full", atFloor)
	default:
		d.logger.Error("audit spool full; dropping entries", "disk_nearly_full", atFloor)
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
	checks := time.NewTicker(healthInterval)
	defer checks.Stop()
	for {
		select {
		case <-ticker.C:
		case <-d.flushNow:
		case <-checks.C:
			d.setAside.refresh()
			d.log.updateHealth()
		case <-d.stop:
			d.write(true)
			return
		}
		d.write(false)
	}
}

// write moves the queue to the spool. If that fails, the entries stay in the queue for the next attempt. last
// is set at shutdown, when a pending gap is recorded even if the device is full.
func (d *device) write(last bool) {
	room := d.measureRoom()
	d.mu.Lock()
	d.room = room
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

// append signs bodies and writes them to the spool. The chain advances only if the write succeeds, so a retry
// gives them the same numbers.
func (d *device) append(bodies [][]byte) error {
	key, err := d.log.keys.chainKey()
	if err != nil {
		return err
	}
	var lines []byte
	next := d.chain
	maxSize := maxBodySize(d.settings.Load())
	for _, body := range bodies {
		lines = next.append(lines, shorten(body, maxSize), key)
	}
	if err := d.spool.append(lines, next, d.segmentSize()); err != nil {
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
		d.queuedBytes -= size
		d.room.free -= size
		d.written += uint64(count)
	} else if d.diskErr == nil {
		d.logger.Error("audit spool write failed; keeping entries in memory", "error", err)
	}
	d.diskErr = err
	d.updateFull()
}

// saveGap stores the count of dropped entries, so that after a crash the next start can still write their
// "gap" entry.
func (d *device) saveGap() {
	d.mu.Lock()
	gap := d.gap
	d.mu.Unlock()
	if gap != d.savedGap {
		writeNumber(filepath.Join(d.spool.dir, droppedFile), gap)
		d.savedGap = gap
	}
}

// waitFlushed returns nil once flushed is on disk. A nil flushed, from an entry that add dropped, is an error.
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
		return fmt.Errorf("the spool of audit device %q timed out writing to disk", name)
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
