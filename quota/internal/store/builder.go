package store

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Builder encodes a checkpoint. As with append, use the value that each method returns.
type Builder struct {
	data []byte
	// level is the cluster's feature level.
	level feature.Level
	// definition is that of the last Account.
	definition *quota.Definition
}

// NewBuilder starts a checkpoint for a cluster at a level. The id lets the ledger that made it recognise it
// in the log.
func NewBuilder(id uint64, level feature.Level) Builder {
	return Builder{data: binary.AppendUvarint([]byte{format}, id), level: level}
}

// Checkpoint returns the records so far.
func (b Builder) Checkpoint() Checkpoint { return b.data }

// add appends a record, unless it is above the cluster's level: a member that met one that it does not
// know would stop.
func (b Builder) add(kind record, appendBody func([]byte) []byte) Builder {
	if feature.Check(feature.Need{Level: kind.level(), Feature: "a checkpoint record"}, b.level) == nil {
		b.data = appendBody(append(b.data, byte(kind)))
	}
	return b
}

// Time records the leader's time. Every rewrite before that time is in this checkpoint or an earlier one.
func (b Builder) Time(now bucket.Time) Builder {
	return b.add(recordTime, func(c []byte) []byte { return binary.AppendVarint(c, int64(now)) })
}

// Clear records that all of a quota's buckets are full.
func (b Builder) Clear(id uint64) Builder {
	return b.add(recordClear, func(c []byte) []byte { return binary.AppendUvarint(c, id) })
}

// Account records the rule of the buckets that follow.
func (b Builder) Account(a *Account) Builder { return b.rule(a.Definition, a.table.version.since) }

func (b Builder) rule(d *quota.Definition, since bucket.Time) Builder {
	b.definition = d
	return b.add(recordRule, func(c []byte) []byte {
		c = append(c, byte(d.Consistency), byte(d.GroupBy), byte(d.Period))
		c = binary.AppendUvarint(c, d.ID)
		c = binary.AppendUvarint(c, d.Revision)
		c = binary.AppendVarint(c, int64(since))
		c = binary.AppendVarint(c, int64(d.Interval))
		for _, allowance := range [...]quota.Allowance{d.Primary, d.Secondary} {
			c = binary.AppendVarint(wire.AppendFloat(c, allowance.Rate), allowance.Burst)
		}
		return wire.AppendString(c, cmp.Or(d.TimeZone, time.UTC).String())
	})
}

// Bucket records the state of one key of the last Account.
func (b Builder) Bucket(key quota.Key, state bucket.State) Builder {
	if d := b.definition; d != nil && d.Period == quota.Rolling && d.Overrides.Get(key) != nil {
		allowance := d.AllowanceFor(key)
		b = b.add(recordOverride, func(c []byte) []byte {
			return binary.AppendVarint(wire.AppendFloat(c, allowance.Rate), allowance.Burst)
		})
	}
	return b.add(recordBucket, func(c []byte) []byte {
		c = wire.AppendFloat(wire.AppendKey(c, &key), state.Spent)
		c = binary.LittleEndian.AppendUint64(c, uint64(state.At))
		return binary.AppendVarint(c, int64(state.BlockedUntil))
	})
}

// Receipt records a node's receipt.
func (b Builder) Receipt(node string, r *Receipt) Builder {
	return b.add(recordReceipt, func(c []byte) []byte {
		c = wire.AppendString(c, node)
		c = binary.AppendUvarint(c, r.Run)
		c = binary.AppendUvarint(c, r.Spend)
		c = binary.AppendUvarint(c, uint64(len(r.Paid)))
		var previous uint64
		for _, id := range r.Paid {
			c = binary.AppendVarint(c, int64(id-previous))
			previous = id
		}
		return c
	})
}
