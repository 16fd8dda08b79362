package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
)

const (
	// appliedFile, in the data directory, says how far the node has applied the log. Raft does not
	// store that, and a node with no leader needs it to tell which entries are committed.
	appliedFile = "applied"
	// appliedInterval is how often the file catches up with entries that do not change the policy.
	appliedInterval = time.Second
	// appliedSize covers the index, the flag and their CRC-32.
	appliedSize = 13
)

// appliedMark is the contents of appliedFile.
type appliedMark struct {
	// index is of an entry that the node has applied, and that is therefore committed.
	index uint64
	// complete says that the node has enforced no policy of a later entry: each is on disk here
	// before it is enforced.
	complete bool
}

func (m appliedMark) encode() []byte {
	data := append(binary.BigEndian.AppendUint64(nil, m.index), 0)
	if m.complete {
		data[8] = 1
	}
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

// decodeAppliedMark returns the zero mark, which claims nothing, for data that is damaged.
func decodeAppliedMark(data []byte) appliedMark {
	if len(data) != appliedSize || binary.BigEndian.Uint32(data[9:]) != crc32.ChecksumIEEE(data[:9]) {
		return appliedMark{}
	}
	return appliedMark{index: binary.BigEndian.Uint64(data), complete: data[8] == 1}
}

// appliedRecord keeps appliedFile. Its zero value, that of a node with no peers or no disk, records nothing.
type appliedRecord struct {
	mu   sync.Mutex // guards the fields below, and the file
	path string
	mark appliedMark
}

// open reads the file. Beside an empty log, a file is left over from other data, and is removed.
func (r *appliedRecord) open(dir string, hasData bool) error {
	r.path = filepath.Join(dir, appliedFile)
	data, err := os.ReadFile(r.path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !hasData:
		return os.Remove(r.path)
	}
	r.mark = decodeAppliedMark(data)
	return nil
}

func (r *appliedRecord) read() appliedMark {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.mark
}

// advance writes a mark, unless the file is further already. It overwrites a few bytes in place,
// which needs no free space, and waits for the disk only if a complete mark would else be untrue.
func (r *appliedRecord) advance(next appliedMark, policyChanged bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.path == "" || next == r.mark || next.index < r.mark.index || (next.index == r.mark.index && !next.complete) {
		return nil
	}
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(next.encode())
	if err == nil && (next.complete != r.mark.complete || (next.complete && policyChanged)) {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		r.mark = next
	}
	return err
}

// recordingAccounts records each policy's index. The state machine calls SetQuotas before it enforces the policy.
type recordingAccounts struct {
	fsm.Accounts
	node *Node
}

func (a recordingAccounts) SetQuotas(quotas *quota.Set, index uint64) {
	a.node.recordApplied(index, true)
	a.Accounts.SetQuotas(quotas, index)
}

func (n *Node) openAppliedRecord() error {
	if n.config.InMemory || n.config.standalone() {
		return nil
	}
	return n.applied.open(n.config.DataDir, n.network.Self().ClusterID != "")
}

func (n *Node) recordApplied(index uint64, policyChanged bool) {
	// Until it has caught up, the node may be behind a policy that it enforced before. At the first
	// level, the first release may run here next, and would not keep the file.
	complete := n.config.StartWithoutQuorum && n.isReady() && n.level() > feature.First
	err := n.applied.advance(appliedMark{index: index, complete: complete}, policyChanged)
	// A mark that is not complete stays true when it falls behind.
	if err != nil && n.applied.read().complete {
		n.fail(fmt.Errorf("data_dir %s: cannot record the applied index: %w", n.config.DataDir, err))
	}
}

// trackApplied records the checkpoints too, so that a start without a quorum has recent balances.
func (n *Node) trackApplied() {
	for running := true; running; {
		running = ctxtime.Sleep(n.running, appliedInterval)
		n.recordApplied(n.machine.Position().Index, false)
	}
}
