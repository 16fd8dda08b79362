package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"
	"slices"
	"syscall"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/encryption"
)

// checksumKey is the value that guards all other values: the term, the vote and
// the cluster id among them. Every transaction stores it anew, which costs no
// write, since the values share a page with the root of the database.
//
// It names its transaction. The first release ignores it, and commits a transaction
// as soon as it opens the file. So a record of an earlier transaction means that
// the first release has run since, and not that the values are damaged.
const checksumKey = "Checksum"

// valuesChecksum is the CRC of the values, which are added in the order of their keys.
type valuesChecksum uint32

func (c *valuesChecksum) add(key, value []byte) error {
	if string(key) != checksumKey {
		*c = valuesChecksum(crc32.Update(uint32(*c), crc32.IEEETable, fmt.Appendf(nil, "%d %d %s%s", len(key), len(value), key, value)))
	}
	return nil
}

// record returns what is stored under checksumKey: the transaction, the checksum, and a CRC of those two.
func (c valuesChecksum) record(transaction uint64) []byte {
	record := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, transaction), uint32(c))
	return binary.BigEndian.AppendUint32(record, crc32.ChecksumIEEE(record))
}

// matches reports whether the values are those that record was made for, or may have been changed by the first release.
func (c valuesChecksum) matches(record []byte, lastTransaction uint64) bool {
	if record == nil || bytes.Equal(record, c.record(lastTransaction)) {
		return true
	}
	if len(record) != 16 {
		return false
	}
	transaction := binary.BigEndian.Uint64(record)
	sum := valuesChecksum(binary.BigEndian.Uint32(record[8:]))
	return transaction != lastTransaction && bytes.Equal(record, sum.record(transaction))
}

// contents is what verifyDatabase found in raft.db.
type contents struct {
	values map[string][]byte
	sum    valuesChecksum
	// next is the index that must come next, among the entries after the snapshot.
	next uint64
	// members is the latest membership, in the snapshot or after it.
	members []raft.Server
	// key is what the log is encrypted with. Store.verify sets it.
	key *encryption.Key
}

// verifyDatabase checks every page, entry and value of raft.db, and that the log
// continues the snapshot, which may be nil. It only reads the file.
func verifyDatabase(file *os.File, size int64, snapshot *snapshotMeta, mustHaveBuckets bool) (*contents, error) {
	c := &contents{values: map[string][]byte{}, next: 1}
	if snapshot != nil {
		c.next = snapshot.Index + 1
		c.members = snapshot.Configuration.Servers
	}
	if size == 0 {
		return c, nil
	}
	err := catchPanic(func() error {
		buckets, transaction, err := walkDatabase(file, size, c.add)
		switch {
		case err != nil:
			return err
		case (mustHaveBuckets || len(buckets) > 0) && !slices.Equal(buckets, []string{valuesBucket, logsBucket}):
			return errors.New("a bucket is missing")
		case !c.sum.matches(c.values[checksumKey], transaction):
			return errors.New("the term, the vote or the cluster id fails its checksum")
		}
		return nil
	})
	if err != nil && !errors.Is(err, ErrDamaged) && !isSystemError(err) {
		err = fmt.Errorf("%w: %s: %w", ErrDamaged, databaseFile, err)
	}
	return c, err
}

func (c *contents) add(bucket string, key, value []byte) error {
	if bucket != logsBucket {
		c.values[string(key)] = value
		return c.sum.add(key, value)
	}
	if len(key) != 8 {
		return errors.New("an entry has no index")
	}
	index := binary.BigEndian.Uint64(key)
	entry, err := decodeEntry(key, value, nil)
	switch {
	case err != nil:
		return damagedEntry(index, err)
	case index > c.next:
		return damagedEntry(c.next, raft.ErrLogNotFound)
	case index < c.next:
		return nil // the snapshot covers it, and Raft leaves gaps among such entries
	case entry.Type == raft.LogConfiguration:
		c.members = raft.DecodeConfiguration(entry.Data).Servers
	}
	c.next++
	return nil
}

func damagedEntry(index uint64, cause error) error {
	return fmt.Errorf("%w: entry %d of %s: %w", ErrDamaged, index, databaseFile, cause)
}

// catchPanic runs access, and returns ErrDamaged if it panics or faults in a
// memory map, as bbolt does on a damaged page.
func catchPanic(access func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %s: %v", ErrDamaged, databaseFile, cause)
		}
	}()
	return access()
}

// isSystemError reports whether err comes from the operating system, as for a
// full disk or a lack of permission, and not from a file's contents.
func isSystemError(err error) bool {
	var errno syscall.Errno
	return errors.As(err, &errno)
}
