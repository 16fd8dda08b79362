package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxPartSize is the size at which a snapshot starts a new part, well within wire.MaxFrame.
const maxPartSize = 256 << 10

// Snapshot is a Store at one instant. It is written as checkpoints, each after
// its length, and then a length of zero.
type Snapshot struct {
	level    feature.Level
	receipts []Checkpoint
	accounts detmap.Map[uint64, *frozenAccount]
	books    detmap.Map[uint64, *book]
}

type frozenAccount struct {
	definition *quota.Definition
	table      table
	names      names
	// amends are written after the table, so they replace its entries when the snapshot is loaded.
	amends []entry
}

// Snapshot captures the store, for a cluster at a level, without copying a bucket. The store copies a chunk
// when it next changes it.
func (s *Store) Snapshot(level feature.Level) *Snapshot {
	snapshot := &Snapshot{level: level}
	for node, receipt := range s.receipts.All() {
		snapshot.receipts = append(snapshot.receipts, NewBuilder(0, level).Receipt(node, receipt).Checkpoint())
	}
	for _, a := range s.accounts.All() {
		snapshot.accounts.Put(a.ID, &frozenAccount{definition: a.Definition, table: a.table.freeze(), names: a.names.freeze()})
	}
	for _, a := range s.deleted {
		snapshot.accounts.Put(a.ID, &frozenAccount{definition: a.Definition, table: a.table.freeze(), names: a.names.freeze()})
	}
	for id, b := range s.books.All() {
		snapshot.books.Put(id, b.freeze())
	}
	return snapshot
}

// Amend replaces the state of a key in one of the snapshot's accounts.
func (s *Snapshot) Amend(id uint64, key quota.Key, state bucket.State) {
	if a := s.accounts.Get(id); a != nil {
		a.amends = append(a.amends, entry{key, state})
	}
}

// WriteTo writes the snapshot. It may run while the store changes.
func (s *Snapshot) WriteTo(w io.Writer) (int64, error) {
	out := partWriter{w: w}
	for _, receipt := range s.receipts {
		out.write(receipt)
	}
	part := NewBuilder(0, s.level)
	header := len(part.data)
	for _, a := range s.accounts.All() {
		part = part.rule(a.definition, a.table.version.since)
		add := func(key quota.Key, state bucket.State) {
			part = part.Bucket(key, state).WholeName(key, a.names.get(key))
			if len(part.data) >= maxPartSize {
				out.write(part.data)
				part.data = part.data[:header]
				part = part.rule(a.definition, a.table.version.since)
			}
		}
		for key, state := range a.table.all() {
			add(key, state)
		}
		for _, e := range a.amends {
			add(e.key, e.state)
		}
		if len(part.data) >= maxPartSize {
			out.write(part.data)
			part.data = part.data[:header]
		}
	}
	out.write(part.data)
	s.writeBooks(&out)
	out.write(nil)
	return out.written, out.err
}

type partWriter struct {
	w       io.Writer
	written int64
	err     error
}

func (p *partWriter) write(part []byte) {
	if p.err == nil {
		var n int
		n, p.err = p.w.Write(slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(part))), part))
		p.written += int64(n)
	}
}

// Load applies a snapshot to an empty store, and reads no further than its end.
func (s *Store) Load(r io.Reader, quotas *quota.Set, now bucket.Time) error {
	var part []byte
	for {
		var err error
		if part, err = wire.ReadFrame(r, part); err == nil && len(part) == 0 {
			return nil
		}
		if err == nil {
			err = s.Apply(part, quotas, now)
		}
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return fmt.Errorf("reading the snapshot's quota accounts: %w", err)
		}
	}
}
