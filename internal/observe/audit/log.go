package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/diskspace"
	"github.com/authd-proxy/authd/internal/encryption"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/settings"
)

// Log is a node's audit log. It records nothing until it is opened and has a device.
type Log struct {
	node   string
	logger hclog.Logger
	dir    string
	keys   *keyring
	// active is never nil. A set is not modified once it is stored here.
	active atomic.Pointer[deviceSet]
	// switchMu is held for reading while distribute queues an entry, and for writing while active is replaced. So
	// no proxied request adds an entry to a device that is being closed.
	switchMu sync.RWMutex
	// stopAdopting ends the goroutine of startAdopting, if any, and waits for it.
	stopAdopting func()
	// measureVolume is diskspace.Measure, except in tests.
	measureVolume func(dir string) (diskspace.Volume, error)

	// healthMu keeps an older state from overwriting a newer one in the checks.
	healthMu                 sync.Mutex
	sinkCheck, setAsideCheck *health.Check
}

// deviceSet is the devices of one version of the config.
type deviceSet struct {
	all []*device
	// verbose holds those of all that get an entry for every proxied request.
	verbose []*device
	// refuseWhenFull holds those of all that have on_full = "refuse".
	refuseWhenFull []*device
	// late is set after HandOver. The devices are then closed, and entries go to this file instead.
	late *os.File
}

// New returns the Log of the node with this id.
func New(node string, logger hclog.Logger) *Log {
	l := &Log{node: node, logger: logger, stopAdopting: func() {}, measureVolume: diskspace.Measure}
	l.active.Store(new(deviceSet))
	l.ReportTo(health.NewBoard(nil))
	return l
}

// Open sets the directory of the spools and reads the keys in it, through files. secret returns the cluster's
// secret, or nil while there is none.
func (l *Log) Open(dir string, files *encryption.Keyring, secret func() []byte) (err error) {
	l.dir = dir
	l.keys, err = openKeyring(dir, files, secret)
	return err
}

// Prepare checks devices, and returns a function that replaces the log's devices with them. Files are
// reopened, for the sake of log rotation. Prepare, commit, HandOver and Close must not run concurrently.
func (l *Log) Prepare(devices []settings.AuditDevice) (commit func() error, err error) {
	sinks := make([]sink, len(devices))
	for i := range devices {
		sinks[i], err = newSink(l, &devices[i])
		if err != nil {
			return nil, fmt.Errorf("audit device %q: %w", devices[i].Name, err)
		}
	}
	return func() error { return l.switchTo(devices, sinks) }, nil
}

// switchTo makes devices the active ones. A device whose name is already active keeps its queue, spool and
// chain, and only changes its settings and sink.
func (l *Log) switchTo(devices []settings.AuditDevice, sinks []sink) (firstErr error) {
	l.stopAdopting()
	last := l.active.Load()
	if last.late != nil {
		if len(devices) > 0 {
			return errors.New("the audit devices have been handed over to another process")
		}
		l.retire(nil, new(deviceSet))
		return errors.Join(last.late.Sync(), last.late.Close())
	}
	removed := slices.Clone(last.all)
	next := new(deviceSet)
	for i := range devices {
		s := &devices[i]
		var d *device
		if at := slices.IndexFunc(removed, func(d *device) bool { return d.settings.Load().Name == s.Name }); at >= 0 {
			d = removed[at]
			removed = slices.Delete(removed, at, at+1)
			d.settings.Store(s)
			d.shipper.switchTo(sinks[i])
		} else if opened, err := l.openDevice(s.Name); err != nil {
			firstErr = fmt.Errorf("audit device %q: %w", s.Name, err)
			continue
		} else {
			d = opened
			d.start(s, sinks[i])
		}
		next.add(d, s)
	}
	l.retire(removed, next)
	if len(next.all) > 0 {
		l.startAdopting(next)
	}
	return firstErr
}

// retire makes next the active set, and then closes the devices that were removed.
func (l *Log) retire(removed []*device, next *deviceSet) {
	l.switchMu.Lock()
	l.active.Store(next)
	l.switchMu.Unlock()

	const drainTimeout = 2 * time.Second
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	var closing sync.WaitGroup
	for _, d := range removed {
		closing.Go(func() { d.close(ctx) })
	}
	closing.Wait()
	l.updateHealth()
}

func (l *Log) openDevice(name string) (*device, error) {
	if err := os.MkdirAll(l.dir, 0o700); err != nil {
		return nil, err
	}
	return openDevice(l, name)
}

func (set *deviceSet) add(d *device, s *settings.AuditDevice) {
	set.all = append(set.all, d)
	if s.AuditsEveryRequest() {
		set.verbose = append(set.verbose, d)
	}
	if s.OnFull == "refuse" {
		set.refuseWhenFull = append(set.refuseWhenFull, d)
	}
}

// Close writes every queued entry to its spool, and gives the sinks up to two seconds to receive them.
func (l *Log) Close() {
	if err := l.switchTo(nil, nil); err != nil {
		l.logger.Error("audit log did not close cleanly; the last entries may be lost", "error", err)
	}
}

// Refusing returns the name of a device that is full and has on_full = "refuse", or "" if there is none. While
// there is one, the caller must refuse requests.
func (l *Log) Refusing() string {
	for _, d := range l.active.Load().refuseWhenFull {
		if d.refusing.Load() {
			return d.settings.Load().Name
		}
	}
	return ""
}

// Hash returns what the log shows in place of a credential.
func (l *Log) Hash(text string) string { return l.keys.hash(text) }

// ChainKeys returns the keys with which this node's entries can be verified, in hexadecimal.
func (l *Log) ChainKeys() []string { return l.keys.chainKeys() }

// DeviceStats is the state of one device. Counts run from the node's start.
type DeviceStats struct {
	Settings *settings.AuditDevice
	// Backlog is the bytes that are not yet delivered. The device is full when it reaches Limit.
	Backlog, Limit int64
	Full           bool
	// Failures counts failed attempts to deliver. The others count entries.
	Written, Delivered, Dropped, Rejected, Failures uint64
	// SetAside is how many refused entries are on disk now, those from before the start too.
	SetAside uint64
	// Err is why the device is failing now, if it is.
	Err error
}

// Stats describes each device.
func (l *Log) Stats() []DeviceStats {
	var all []DeviceStats
	for _, d := range l.active.Load().all {
		d.mu.Lock()
		s := DeviceStats{
			Settings: d.settings.Load(), Backlog: d.backlog() + d.queuedBytes, Limit: d.maxBacklog(), Full: d.full,
			Written: d.written, Dropped: d.dropped, SetAside: uint64(d.setAside.count.Load()), Err: d.diskErr,
		}
		d.mu.Unlock()
		d.shipper.mu.Lock()
		s.Delivered = d.shipper.delivered
		s.Rejected = d.shipper.rejected
		s.Failures = d.shipper.failed
		if s.Err == nil {
			s.Err = d.shipper.failure()
		}
		d.shipper.mu.Unlock()
		all = append(all, s)
	}
	return all
}
