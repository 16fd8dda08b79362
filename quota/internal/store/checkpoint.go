package store

import (
	"cmp"
	"fmt"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// record is the first byte of a record. A checkpoint is the format, its ID, and then records.
type record byte

// The numbers are stored on disk, and must not change.
const (
	// recordRule opens a quota's account, for the buckets that follow.
	recordRule record = iota + 1
	recordBucket
	// recordClear drops all the buckets of a quota.
	recordClear
	recordReceipt
	recordTime
	// recordOverride gives the allowance that the next bucket had, which is a rolling one with an override.
	recordOverride
)

// The records of names and books.
const (
	// recordName gives the whole name of a bucket's key.
	recordName record = iota + 16
	// recordPeriod opens a period of a quota's book, for the entries that follow.
	recordPeriod
	recordEntry
	recordDropPeriod
)

// recordLevels has the feature level of every record. One that is missing is never written.
var recordLevels = [256]feature.Level{
	recordRule: 1, recordBucket: 1, recordClear: 1, recordReceipt: 1, recordTime: 1, recordOverride: 2,
	recordName: 2, recordPeriod: 2, recordEntry: 2, recordDropPeriod: 2,
}

func (r record) level() feature.Level {
	if level := recordLevels[r]; level != 0 {
		return level
	}
	return feature.Unknown
}

const format = 1

// Checkpoint is the encoding of some changes to a Store.
type Checkpoint []byte

// open checks the format, and returns the ID and a reader of the records.
func (c Checkpoint) open() (uint64, wire.Reader, error) {
	r := wire.Reader{Rest: c}
	if v := r.Byte(); r.Err == nil && v != format {
		return 0, r, fmt.Errorf("the quota accounts are in format %d, and this version of authd reads only format %d", v, format)
	}
	id := r.Uint()
	return id, r, r.Err
}

// ID returns the id that was given to NewBuilder, or zero if c is damaged.
func (c Checkpoint) ID() uint64 {
	id, _, _ := c.open()
	return id
}

// Apply makes the changes in c, setting aside the accounts of quotas that are not among quotas.
// It takes no more memory than a small multiple of c's length.
func (s *Store) Apply(c Checkpoint, quotas *quota.Set, now bucket.Time) error {
	_, r, err := c.open()
	if err != nil {
		return err
	}
	var into *Account
	var written *bucket.Rule
	var exists bool
	var overridden quota.Allowance
	var period EntryRef
	// A deleted quota's account is in use only while its buckets are applied.
	closeAccount := func() {
		if into != nil && quotas.ByID(into.ID) == nil {
			s.SetAside(into.ID, now)
		}
		into = nil
	}
	defer closeAccount()
	for len(r.Rest) > 0 {
		switch record(r.Byte()) {
		case recordRule:
			closeAccount()
			if into, written, err = s.applyRule(&r, quotas); err != nil {
				return err
			}
			exists = into != nil && quotas.ByID(into.ID) != nil
		case recordBucket:
			key := r.Key()
			state := bucket.State{Spent: r.Float(), At: bucket.Time(r.Fixed()), BlockedUntil: bucket.Time(r.Int())}
			if into != nil && r.Err == nil {
				// A deleted quota has lost its overrides. Its buckets stay as they were, for a rollback.
				if exists {
					state = underPresentOverride(written, key, state, overridden, s.leaderTime)
				}
				into.apply(key, state, written, now)
			}
			overridden = quota.Allowance{}
		case recordOverride:
			overridden = quota.Allowance{Rate: r.Float(), Burst: r.Int()}
		case recordClear:
			closeAccount()
			if id := r.Uint(); r.Err == nil {
				s.Drop(id)
				s.takeDeleted(id)
			}
		case recordReceipt:
			s.applyReceipt(&r)
		case recordTime:
			s.leaderTime = bucket.Time(r.Int())
		case recordName:
			applyName(&r, into)
		case recordPeriod:
			period = readPeriod(&r)
		case recordEntry:
			s.applyEntry(&r, period)
		case recordDropPeriod:
			s.applyDropPeriod(&r)
		default:
			r.Fail()
		}
	}
	return r.Err
}

// applyRule returns the account that the next buckets go into, if any, and the rule they were written under.
func (s *Store) applyRule(r *wire.Reader, quotas *quota.Set) (*Account, *bucket.Rule, error) {
	d := quota.Definition{
		Consistency: quota.Consistency(r.Byte()), GroupBy: quota.Grouping(r.Byte()), Period: quota.Period(r.Byte()),
		ID: r.Uint(), Revision: r.Uint(),
	}
	since := bucket.Time(r.Int())
	d.Interval = time.Duration(r.Int())
	d.Primary = quota.Allowance{Rate: r.Float(), Burst: r.Int()}
	d.Secondary = quota.Allowance{Rate: r.Float(), Burst: r.Int()}
	zone := r.Text()
	current := quotas.ByID(d.ID)
	if r.Err != nil || (current == nil && !s.KeepsDeleted) {
		return nil, nil, r.Err
	}
	written := current
	if current == nil || current.Revision != d.Revision {
		var err error
		d.TimeZone, err = time.LoadLocation(zone)
		if err != nil {
			return nil, nil, fmt.Errorf("quota %q: %w", cmp.Or(current, &d).Name, err)
		}
		written = new(d)
	}
	if current == nil {
		if a := s.takeDeleted(d.ID); a != nil {
			s.use(a)
			written.Overrides = a.Overrides
		}
	} else if written != current {
		written.Overrides = current.Overrides
	}
	// A snapshot taken on the leader can be ahead of the checkpoints that follow it.
	if a := s.accounts.Get(d.ID); a != nil && a.Revision > d.Revision {
		return a, bucket.NewRule(written), nil
	}
	a := s.Open(written, since)
	return a, a.Rule, nil
}

func (a *Account) apply(key quota.Key, state bucket.State, written *bucket.Rule, now bucket.Time) {
	if written != a.Rule {
		state = written.Shape(key).Carry(state, a.Shape(key), a.table.version.since)
	}
	if a.store.keys+a.store.deletedKeys >= a.store.limit.MaxKeys && !state.Idle() {
		if _, found := a.Get(key); !found {
			// The leader had room for it, so it is kept even if this node finds none.
			a.MakeRoom(now)
		}
	}
	a.Put(key, state)
}

func (s *Store) applyReceipt(r *wire.Reader) {
	node := r.Text()
	receipt := &Receipt{Run: r.Uint(), Spend: r.Uint()}
	var id uint64
	for range r.Count(1) {
		id += uint64(r.Int())
		receipt.Paid = append(receipt.Paid, id)
	}
	if r.Err == nil {
		s.receipts.Put(node, receipt)
	}
}
