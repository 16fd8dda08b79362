package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/hashicorp/raft"
)

// checksumStore keeps a CRC in each entry's Extensions. bbolt checksums only its
// meta pages, so a flipped bit in an entry would otherwise be applied.
type checksumStore struct{ raft.LogStore }

func checksum(entry *raft.Log) []byte {
	header := binary.BigEndian.AppendUint64(nil, entry.Index)
	header = binary.BigEndian.AppendUint64(header, entry.Term)
	header = append(header, byte(entry.Type))
	return binary.BigEndian.AppendUint32(nil, crc32.Update(crc32.ChecksumIEEE(header), crc32.IEEETable, entry.Data))
}

func (c checksumStore) StoreLog(entry *raft.Log) error { return c.StoreLogs([]*raft.Log{entry}) }

func (c checksumStore) StoreLogs(entries []*raft.Log) error {
	summed := make([]*raft.Log, len(entries))
	for i, entry := range entries {
		clone := *entry
		clone.Extensions = checksum(entry)
		summed[i] = &clone
	}
	return c.LogStore.StoreLogs(summed)
}

func (c checksumStore) GetLog(index uint64, entry *raft.Log) error {
	if err := c.LogStore.GetLog(index, entry); err != nil {
		return err
	}
	if entry.Index != index || !bytes.Equal(entry.Extensions, checksum(entry)) {
		return errors.New("checksum mismatch")
	}
	entry.Extensions = nil
	return nil
}

// verify reads the latest snapshot and every entry after it, because Raft panics
// if it cannot read one of them.
func verify(dir string, logs raft.LogStore, snapshots raft.SnapshotStore) error {
	covered, err := verifySnapshots(filepath.Join(dir, snapshotsDir), snapshots)
	if err != nil {
		return err
	}
	return catchPanic(func() error {
		last, err := logs.LastIndex()
		if err != nil {
			return err
		}
		for index := covered + 1; index <= last; index++ {
			if err := logs.GetLog(index, new(raft.Log)); err != nil {
				return damagedEntry(index, err)
			}
		}
		return nil
	})
}

func damagedEntry(index uint64, cause error) error {
	return fmt.Errorf("%w: entry %d of %s: %w", ErrDamaged, index, databaseFile, cause)
}

// verifySnapshots removes unfinished snapshots, checks the latest finished one,
// and returns its index, or 0 if there is none.
func verifySnapshots(dir string, snapshots raft.SnapshotStore) (uint64, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return 0, err
	}
	finished := 0
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), ".tmp") { // left by a crash; nothing else removes it
			if err := os.RemoveAll(filepath.Join(dir, entry.Name())); err != nil {
				return 0, err
			}
		} else if entry.IsDir() {
			finished++
		}
	}
	listed, err := snapshots.List()
	if err != nil || finished == 0 {
		return 0, err
	}
	if len(listed) == 0 {
		return 0, fmt.Errorf("%w: the snapshot's meta.json cannot be read", ErrDamaged)
	}
	_, contents, err := snapshots.Open(listed[0].ID) // checks the CRC
	if err != nil {
		return 0, fmt.Errorf("%w: snapshot %s: %w", ErrDamaged, listed[0].ID, err)
	}
	return listed[0].Index, contents.Close()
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
