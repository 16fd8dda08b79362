package fsm

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
)

// magic starts an encoded snapshot. After it come the format version, the
// Position and the policy (each preceded by its length), and the accounts.
const magic = "authd state\n"

// logGrowth measures the log since the last snapshot.
type logGrowth struct {
	// entries and bytes count what was applied after the last snapshot was
	// captured.
	entries atomic.Int64
	bytes   atomic.Int64
	// snapshotBytes is the size of the last snapshot that this process wrote.
	snapshotBytes atomic.Int64
}

func (g *logGrowth) add(size int) {
	g.entries.Add(1)
	g.bytes.Add(int64(size))
}

// entryOverhead is what an entry costs to keep and to replay, besides its data, in bytes.
const entryOverhead = 256

// NeedsSnapshot reports whether the log has grown by maxEntries or by maxBytes
// since the last snapshot, and also by that snapshot's size, so that a large
// state is not rewritten to save a little log.
func (m *Machine) NeedsSnapshot(maxEntries, maxBytes int64) bool {
	if m.uploading.Load() || m.replayed.Load() != 0 {
		return false
	}
	entries := m.growth.entries.Load()
	size := m.growth.bytes.Load()
	return (entries >= maxEntries || size >= maxBytes) && size+entries*entryOverhead >= m.growth.snapshotBytes.Load()
}

// Snapshot is the machine's state at one position. Later entries do not change
// it.
type Snapshot struct {
	Position Position
	state    *policy.State
	accounts io.WriterTo
}

// Capture returns the current state. It fails if the machine has halted.
func (m *Machine) Capture() (Snapshot, error) {
	m.applyMu.Lock()
	defer m.applyMu.Unlock()
	return Snapshot{Position: m.position, state: m.state, accounts: m.accounts.Snapshot()}, m.halted
}

// Encode writes the snapshot in the form that Restore reads.
func (s Snapshot) Encode(w io.Writer) error {
	// The policy's length comes first. Encoding it twice spares a node two copies of it in memory.
	size := countingWriter{Writer: io.Discard}
	if err := s.state.Encode(&size); err != nil {
		return err
	}
	header, err := encodeHeader(s.Position)
	if err != nil {
		return err
	}
	if _, err := w.Write(binary.BigEndian.AppendUint32(header, uint32(size.written))); err != nil {
		return err
	}
	if err := s.state.Encode(w); err != nil {
		return err
	}
	_, err = s.accounts.WriteTo(w)
	return err
}

// Snapshot implements raft.FSM.
func (m *Machine) Snapshot() (raft.FSMSnapshot, error) {
	m.replayMu.Lock()
	defer m.replayMu.Unlock()
	if m.replayed.Load() != 0 {
		return nil, errors.New("the node has replayed entries that no leader has confirmed yet")
	}
	if m.uploading.Load() {
		return nil, errRestoreInProgress
	}
	captured, err := m.Capture()
	return raftSnapshot{captured, &m.growth, m.growth.entries.Load(), m.growth.bytes.Load()}, err
}

// raftSnapshot implements raft.FSMSnapshot.
type raftSnapshot struct {
	snapshot Snapshot
	growth   *logGrowth
	// entries and bytes are the growth that the snapshot covers. Persist
	// subtracts them once the snapshot is stored.
	entries int64
	bytes   int64
}

func (s raftSnapshot) Persist(sink raft.SnapshotSink) error {
	counted := &countingWriter{Writer: sink}
	if err := s.snapshot.Encode(counted); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	if err := sink.Close(); err != nil {
		return err
	}
	s.growth.entries.Add(-s.entries)
	s.growth.bytes.Add(-s.bytes)
	s.growth.snapshotBytes.Store(counted.written)
	return nil
}

func (raftSnapshot) Release() {}

type countingWriter struct {
	io.Writer
	written int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.written += int64(n)
	return n, err
}

// Restore implements raft.FSM.
func (m *Machine) Restore(snapshot io.ReadCloser) error {
	m.applyMu.Lock()
	defer m.applyMu.Unlock()
	if m.halted != nil {
		return m.halted
	}
	if err := m.restore(bufio.NewReader(snapshot)); err != nil {
		return m.halt(fmt.Errorf("cannot load a snapshot: %w", err))
	}
	m.publish(m.position, nil, errSkipped)
	return nil
}

func (m *Machine) restore(r io.Reader) error {
	position, err := decodeHeader(r)
	if err != nil {
		return err
	}
	m.setUpload(upload{})
	m.replayed.Store(0)
	return m.load(position, r, nil)
}

// load replaces the policy and the accounts by the part of a snapshot that follows its header.
// replaced is the policy that a backup replaces, or nil for a snapshot of this cluster's own log.
func (m *Machine) load(position Position, r io.Reader, replaced *policy.State) error {
	section, err := readSection(r)
	if err != nil {
		return err
	}
	state, err := policy.DecodeState(bytes.NewReader(section))
	if err != nil {
		return err
	}
	state = policy.AtLevel(state, position.Level)
	// A secondary keeps its primary's policy. It takes the accounts under the backup's quotas, and then moves them to its own.
	keepsPolicy := replaced != nil && policy.ReplicationOf(replaced).Secondary
	if replaced != nil && !keepsPolicy {
		state = policy.Restored(state, replaced)
	}
	// Nothing of the previous view is reused: the snapshot may be of another
	// history, in which the same version means something else.
	view := policy.Compile(state, nil)
	m.shareAmong(position)
	m.accounts.SetLevel(position.Level)
	m.accounts.SetQuotas(view.Quotas, position.PolicyIndex)
	if err := m.accounts.Restore(r); err != nil {
		return err
	}
	if keepsPolicy {
		state = policy.Restored(state, replaced)
		view = policy.Compile(state, nil)
		m.accounts.SetQuotas(view.Quotas, position.PolicyIndex)
	}
	m.position = position
	m.state = state
	m.view.Store(view)
	m.onView(view)
	return nil
}

// Verify checks that a snapshot can be restored, by loading it into a new
// machine over scratch accounts.
func Verify(snapshot []byte, scratch Accounts) error {
	return VerifyRestore(snapshot, scratch, policy.NewState())
}

// VerifyRestore is Verify for a backup that is to replace a cluster's policy.
func VerifyRestore(snapshot []byte, scratch Accounts, replaced *policy.State) error {
	m := New(scratch, func(*policy.View) {}, nil)
	if err := m.restore(bytes.NewReader(snapshot)); err != nil {
		return err
	}
	return policy.CheckRestore(m.state, replaced)
}

// Rebase gives a snapshot a new position, so that it can continue the log of a
// cluster other than the one it was taken from, or of the same one later.
func Rebase(snapshot []byte, position Position) (rebased io.Reader, size int64, err error) {
	rest := bytes.NewReader(snapshot)
	if _, err := decodeHeader(rest); err != nil {
		return nil, 0, err
	}
	header, err := encodeHeader(position)
	return io.MultiReader(bytes.NewReader(header), rest), int64(len(header) + rest.Len()), err
}

// LevelOf returns the feature level of the cluster that an encoded snapshot was taken from.
func LevelOf(snapshot []byte) (feature.Level, error) {
	position, err := decodeHeader(bytes.NewReader(snapshot))
	return position.Level.OrFirst(), err
}

func encodeHeader(position Position) ([]byte, error) {
	text, err := json.Marshal(position)
	return appendSection(append([]byte(magic), byte(position.Level.OrFirst())), text), err
}

func decodeHeader(r io.Reader) (position Position, err error) {
	start := make([]byte, len(magic)+1)
	if _, err := io.ReadFull(r, start); err != nil || string(start[:len(magic)]) != magic {
		return position, errors.New("the snapshot was not written by authd")
	}
	if found := start[len(magic)]; feature.Level(found) > feature.Current {
		return position, newerFormat("snapshot", found)
	}
	text, err := readSection(r)
	if err == nil {
		err = json.Unmarshal(text, &position)
	}
	return position, err
}

func appendSection(to, section []byte) []byte {
	return append(binary.BigEndian.AppendUint32(to, uint32(len(section))), section...)
}

func readSection(r io.Reader) ([]byte, error) {
	var size uint32
	var section bytes.Buffer
	err := binary.Read(r, binary.BigEndian, &size)
	if err == nil {
		_, err = io.CopyN(&section, r, int64(size))
	}
	if err != nil {
		return nil, fmt.Errorf("the snapshot is truncated: %w", err)
	}
	return section.Bytes(), nil
}
