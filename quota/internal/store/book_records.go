package store

import (
	"encoding/binary"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// WholeName records the name of the key of the last Bucket, unless it is empty.
func (b Builder) WholeName(key quota.Key, name string) Builder {
	if name == "" {
		return b
	}
	return b.add(recordName, func(c []byte) []byte { return wire.AppendString(wire.AppendKey(c, &key), name) })
}

// Period records the quota and the period of the entries that follow.
func (b Builder) Period(id uint64, p billing.Period) Builder {
	return b.add(recordPeriod, func(c []byte) []byte {
		c = append(binary.AppendUvarint(c, id), byte(p.Kind))
		c = wire.AppendString(c, p.Name)
		return binary.AppendVarint(binary.AppendVarint(c, p.Start), p.End)
	})
}

// Entry records one entry of the last Period.
func (b Builder) Entry(e Entry) Builder {
	return b.add(recordEntry, func(c []byte) []byte {
		c = wire.AppendString(wire.AppendKey(c, &e.Key), e.Name)
		c = binary.AppendVarint(binary.AppendVarint(c, e.Used), e.Limit)
		return wire.AppendFloat(wire.AppendFloat(c, e.Alerted), e.Unwritten)
	})
}

// DropPeriod records that a book no longer has a period.
func (b Builder) DropPeriod(dropped DroppedPeriod) Builder {
	return b.add(recordDropPeriod, func(c []byte) []byte {
		c = wire.AppendString(binary.AppendUvarint(c, dropped.Quota), dropped.Name)
		return binary.AppendVarint(c, int64(dropped.Until))
	})
}

// applyName skips the record if into is nil.
func applyName(r *wire.Reader, into *Account) {
	key := r.Key()
	name := r.Text()
	if into != nil && r.Err == nil {
		into.SetWholeName(key, name)
	}
}

// readPeriod returns an EntryRef that lacks its key.
func readPeriod(r *wire.Reader) EntryRef {
	return EntryRef{
		Ref:    bucket.Ref{Quota: r.Uint()},
		Period: billing.Period{Kind: quota.Period(r.Byte()), Name: r.Text(), Start: r.Int(), End: r.Int()},
	}
}

func (s *Store) applyEntry(r *wire.Reader, period EntryRef) {
	e := Entry{Key: r.Key(), Name: r.Text(), Used: r.Int(), Limit: r.Int(), Alerted: r.Float(), Unwritten: r.Float()}
	if period.Period.Name == "" {
		r.Fail()
	}
	if r.Err == nil {
		s.PutEntry(period, e)
	}
}

func (s *Store) applyDropPeriod(r *wire.Reader) {
	dropped := DroppedPeriod{Quota: r.Uint(), Name: r.Text(), Until: bucket.Time(r.Int())}
	if r.Err == nil {
		s.dropPeriod(dropped)
	}
}

// AmendEntry replaces an entry in one of the snapshot's books.
func (s *Snapshot) AmendEntry(ref EntryRef, e Entry) {
	if b := s.books.Get(ref.Quota); b != nil {
		b.put(ref.Period, e)
	}
}

// AmendWholeName gives a name to a key that Amend has put back.
func (s *Snapshot) AmendWholeName(id uint64, key quota.Key, name string) {
	if a := s.accounts.Get(id); a != nil {
		a.names.put(key, name)
	}
}

// writeBooks writes each book in parts of its own.
func (s *Snapshot) writeBooks(out *partWriter) {
	for id, b := range s.books.All() {
		if b.droppedUntil != 0 {
			out.write(NewBuilder(0, s.level).DropPeriod(DroppedPeriod{Quota: id, Until: b.droppedUntil}).data)
		}
		for _, p := range b.periods {
			part := NewBuilder(0, s.level).Period(id, p.Period)
			header := len(part.data)
			p.entries.Scan(func(e Entry) bool {
				part = part.Entry(e)
				if len(part.data) >= maxPartSize {
					out.write(part.data)
					part.data = part.data[:header]
				}
				return true
			})
			out.write(part.data)
		}
	}
}
