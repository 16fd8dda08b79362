package store

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"hash/crc64"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/atomicfile"
	"github.com/authd-proxy/authd/internal/encryption"
)

// The names are those of raft.FileSnapshotStore, with which the first release reads them.
const (
	snapshotsDir      = "snapshots"
	snapshotMetaFile  = "meta.json"
	snapshotStateFile = "state.bin"
	unfinishedSuffix  = ".tmp"
)

// snapshotStore is a raft.SnapshotStore that keeps the latest snapshot. It has the layout of
// raft.FileSnapshotStore, which does not check meta.json, falls back to an older
// snapshot in silence, and leaves a half-written one on a full disk.
type snapshotStore struct {
	dir  string
	keys *encryption.Keyring
	// writing is held for reading by each open sink, and for writing while the key changes.
	writing sync.RWMutex

	mu sync.Mutex // guards the fields below, and the directories of finished snapshots
	// latest is nil if there is no snapshot. What it points to never changes.
	latest  *snapshotMeta
	failure SnapshotFailure
}

// snapshotMeta is the contents of meta.json. Size is that of the clear text.
type snapshotMeta struct {
	raft.SnapshotMeta
	// CRC covers state.bin as it is stored.
	CRC []byte
	// KeyID names the key that state.bin is encrypted with, if any.
	KeyID string `json:",omitempty"`
	// Checksum covers the fields above. The first release neither writes nor reads it.
	Checksum string `json:",omitempty"`
}

func (m snapshotMeta) checksum() string {
	var text []byte
	for _, server := range m.Configuration.Servers {
		text = fmt.Appendf(text, "%d %q %q ", server.Suffrage, server.ID, server.Address)
	}
	return textChecksum(fmt.Appendf(text, "%d %q %d %d %d %d %x %q", m.Version, m.ID, m.Index, m.Term, m.ConfigurationIndex, m.Size, m.CRC, m.KeyID))
}

func (m snapshotMeta) write(dir string) error {
	m.Checksum = m.checksum()
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, snapshotMetaFile), append(text, '\n'))
}

func (m snapshotMeta) purpose() []byte { return fmt.Appendf(nil, "snapshot %d %d", m.Term, m.Index) }

func newStateCRC() hash.Hash64 { return crc64.New(crc64.MakeTable(crc64.ECMA)) }

// snapshotName is the name of a snapshot's directory, which is also its id.
type snapshotName struct{ term, index, milliseconds uint64 }

func (n snapshotName) String() string {
	return fmt.Sprintf("%d-%d-%d", n.term, n.index, n.milliseconds)
}

func parseSnapshotName(text string) (name snapshotName, ok bool) {
	_, err := fmt.Sscanf(text, "%d-%d-%d", &name.term, &name.index, &name.milliseconds)
	return name, err == nil && name.String() == text
}

func (n snapshotName) compare(other snapshotName) int {
	return cmp.Or(cmp.Compare(n.term, other.term), cmp.Compare(n.index, other.index), cmp.Compare(n.milliseconds, other.milliseconds))
}

// list returns the finished snapshots, oldest first, and the names of the unfinished ones.
func (s *snapshotStore) list() (finished []snapshotName, unfinished []string, err error) {
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	}
	for _, entry := range entries {
		if name, ok := parseSnapshotName(entry.Name()); ok {
			finished = append(finished, name)
		} else if strings.HasSuffix(entry.Name(), unfinishedSuffix) {
			unfinished = append(unfinished, entry.Name())
		}
	}
	slices.SortFunc(finished, snapshotName.compare)
	return finished, unfinished, err
}

// load finds the latest snapshot and checks it. It only reads. Older ones are not
// checked, because a crash may have left them half removed.
func (s *snapshotStore) load() error {
	finished, _, err := s.list()
	if err != nil || len(finished) == 0 {
		return err
	}
	name := finished[len(finished)-1]
	meta, err := s.readMeta(name)
	if err == nil {
		err = s.checkState(meta)
	}
	if errors.Is(err, fs.ErrNotExist) || (err != nil && !isSystemError(err)) {
		return fmt.Errorf("%w: snapshot %s: %w", ErrDamaged, name, err)
	}
	s.latest = meta
	return err
}

func (s *snapshotStore) readMeta(name snapshotName) (*snapshotMeta, error) {
	text, err := os.ReadFile(filepath.Join(s.dir, name.String(), snapshotMetaFile))
	meta := new(snapshotMeta)
	if err == nil {
		err = json.Unmarshal(text, meta)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s cannot be read: %w", snapshotMetaFile, err)
	case meta.Checksum != "" && meta.Checksum != meta.checksum():
		return nil, fmt.Errorf("%s fails its checksum", snapshotMetaFile)
	case meta.Version != raft.SnapshotVersionMax || meta.ID != name.String() || meta.Term != name.term || meta.Index != name.index:
		return nil, fmt.Errorf("%s describes another snapshot", snapshotMetaFile)
	}
	return meta, nil
}

func (s *snapshotStore) checkState(meta *snapshotMeta) error {
	file, err := os.Open(filepath.Join(s.dir, meta.ID, snapshotStateFile))
	if err != nil {
		return err
	}
	crc := newStateCRC()
	size, err := io.Copy(crc, file)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	if !bytes.Equal(crc.Sum(nil), meta.CRC) || (meta.KeyID == "" && size != meta.Size) {
		return fmt.Errorf("%s fails its checksum", snapshotStateFile)
	}
	return nil
}

// tidy removes what a crash has left. No sink may be open.
func (s *snapshotStore) tidy() error {
	_, unfinished, err := s.list()
	for _, name := range unfinished {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, name)))
	}
	return errors.Join(err, s.removeOlder())
}

// addChecksum gives a snapshot of the first release the checksum that it lacks.
func (s *snapshotStore) addChecksum() error {
	if s.latest == nil || s.latest.Checksum != "" {
		return nil
	}
	return s.latest.write(filepath.Join(s.dir, s.latest.ID))
}

// removeOlder removes every finished snapshot but the latest.
func (s *snapshotStore) removeOlder() error {
	finished, _, err := s.list()
	for _, name := range finished[:max(len(finished)-1, 0)] {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, name.String())))
	}
	return err
}

func (s *snapshotStore) current() *snapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest
}

// List implements raft.SnapshotStore.
func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	latest := s.current()
	if latest == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{new(latest.SnapshotMeta)}, nil
}

// Open implements raft.SnapshotStore. It checks the state again, so that damage since the start reaches no follower.
func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	meta := s.latest
	// The id may be that of the same snapshot before it was rewritten under another key.
	name, _ := parseSnapshotName(id)
	if meta == nil || meta.Term != name.term || meta.Index != name.index {
		return nil, nil, fmt.Errorf("snapshot %s was replaced by a later one", id)
	}
	key, err := s.keys.Find(meta.KeyID, "snapshot "+id)
	if err != nil {
		return nil, nil, err
	}
	if err := s.checkState(meta); err != nil {
		return nil, nil, fmt.Errorf("snapshot %s: %w", id, err)
	}
	file, err := os.Open(filepath.Join(s.dir, meta.ID, snapshotStateFile))
	if err != nil {
		return nil, nil, err
	}
	return new(meta.SnapshotMeta), readCloser{key.NewReader(bufio.NewReader(file), meta.purpose()), file}, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}
