package store

import (
	"cmp"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/atomicfile"
	"github.com/authd-proxy/authd/internal/diskspace"
)

// logReserve is the free space that a large snapshot leaves to raft.db. If it
// filled the disk even for a moment, a write there could fail and stop the node.
const logReserve = 256 << 10

// SnapshotFailure describes a snapshot that could not be stored.
type SnapshotFailure struct {
	Index uint64
	Err   error
}

// SnapshotFailure returns the last failure to store a snapshot. Its Err is nil if one has been stored since.
func (s *Store) SnapshotFailure() SnapshotFailure {
	if s.snapshots == nil {
		return SnapshotFailure{}
	}
	s.snapshots.mu.Lock()
	defer s.snapshots.mu.Unlock()
	return s.snapshots.failure
}

func (s *snapshotStore) noteResult(index uint64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The node's own snapshot, of older data, says nothing about the later one that the leader is sending.
	if s.failure.Err == nil || index >= s.failure.Index {
		s.failure = SnapshotFailure{Index: index, Err: err}
	}
}

// snapshotSink writes one snapshot into a directory of its own, which Close renames into place.
type snapshotSink struct {
	store *snapshotStore
	name  snapshotName
	meta  snapshotMeta
	state *stateFile
	// chunks buffers, and encrypts, into state.
	chunks io.WriteCloser
	// err is the first failure to write.
	err error
	// release is called when the sink ends, and is nil from then on.
	release func()
}

// Create implements raft.SnapshotStore.
func (s *snapshotStore) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	s.writing.RLock()
	meta := raft.SnapshotMeta{Version: version, Index: index, Term: term, Configuration: members, ConfigurationIndex: membersIndex}
	sink, err := s.create(meta, s.writing.RUnlock)
	if err != nil {
		return nil, err
	}
	return sink, nil
}

func (s *snapshotStore) create(meta raft.SnapshotMeta, release func()) (*snapshotSink, error) {
	name := snapshotName{term: meta.Term, index: meta.Index, milliseconds: uint64(time.Now().UnixMilli())}
	if latest := s.current(); latest != nil {
		// A snapshot that is stored again must sort after its old copy, whatever the clock says.
		old, _ := parseSnapshotName(latest.ID)
		name.milliseconds = max(name.milliseconds, old.milliseconds+1)
	}
	meta.ID = name.String()
	meta.Size = 0
	key := s.keys.Current()
	sink := &snapshotSink{store: s, name: name, meta: snapshotMeta{SnapshotMeta: meta, KeyID: key.ID()}, release: release}
	sink.err = os.Mkdir(sink.dir(), 0o700)
	if sink.err == nil {
		sink.state, sink.err = createStateFile(sink.dir())
	}
	if sink.err != nil {
		return nil, errors.Join(sink.err, sink.Cancel())
	}
	sink.chunks = key.NewWriter(sink.state, sink.meta.purpose())
	return sink, nil
}

func (s *snapshotSink) dir() string { return filepath.Join(s.store.dir, s.meta.ID+unfinishedSuffix) }

func (s *snapshotSink) ID() string { return s.meta.ID }

func (s *snapshotSink) Write(data []byte) (written int, err error) {
	if s.err == nil {
		written, s.err = s.chunks.Write(data)
		s.meta.Size += int64(written)
	}
	return written, s.err
}

// Close makes the snapshot the node's latest, or removes it if any part could not be written.
func (s *snapshotSink) Close() error {
	if s.release == nil {
		return s.err
	}
	if s.err == nil {
		s.err = s.finish()
	}
	if s.err == nil {
		s.store.noteResult(s.meta.Index, nil)
	}
	return cmp.Or(s.err, s.Cancel())
}

func (s *snapshotSink) finish() error {
	if err := s.chunks.Close(); err != nil {
		return err
	}
	if err := s.state.file.Sync(); err != nil {
		return err
	}
	s.meta.CRC = s.state.crc.Sum(nil)
	if err := s.meta.write(s.dir()); err != nil {
		return err
	}
	return s.store.install(s.dir(), s.name, s.meta)
}

// Cancel ends the sink, and removes whatever Close has not put in place.
func (s *snapshotSink) Cancel() error {
	if s.release == nil {
		return nil
	}
	defer s.release()
	s.release = nil
	if s.state != nil {
		_ = s.state.file.Close() // it is synced, or about to be removed
	}
	err := os.RemoveAll(s.dir())
	if s.err != nil {
		s.store.noteResult(s.meta.Index, s.err)
	}
	return err
}

// install renames a finished snapshot into place, and keeps only the latest.
func (s *snapshotStore) install(from string, name snapshotName, meta snapshotMeta) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := os.Rename(from, filepath.Join(s.dir, meta.ID)); err != nil {
		return err
	}
	var old snapshotName
	if s.latest != nil {
		old, _ = parseSnapshotName(s.latest.ID)
	}
	if name.compare(old) > 0 {
		s.latest = &meta
	}
	if err := atomicfile.SyncDir(s.dir); err != nil {
		return err
	}
	return s.removeOlder()
}

// stateFile writes state.bin.
type stateFile struct {
	file    *os.File
	crc     hash.Hash64
	written int
}

func createStateFile(dir string) (*stateFile, error) {
	file, err := os.OpenFile(filepath.Join(dir, snapshotStateFile), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	return &stateFile{file: file, crc: newStateCRC()}, nil
}

func (f *stateFile) Write(data []byte) (int, error) {
	// A small snapshot may use the reserve, since it lets the log shrink.
	if f.written > 0 {
		free, err := diskspace.Free(filepath.Dir(f.file.Name()))
		if err == nil && free < uint64(len(data))+logReserve {
			return 0, fmt.Errorf("%w after %d bytes of the snapshot", syscall.ENOSPC, f.written)
		}
	}
	f.crc.Write(data)
	f.written += len(data)
	return f.file.Write(data)
}
