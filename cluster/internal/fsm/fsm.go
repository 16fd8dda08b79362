// Package fsm is the replicated state machine. It applies the Raft log to the
// policy and to the limiter's accounts. It reads no clock and no randomness, so
// every node reaches the same state at the same index.
//
// An entry names the term that it was made for, and changes nothing if it was
// appended in another. An entry or a snapshot that the machine cannot read halts
// it for good. Entries and snapshots carry a format version.
//
// A Queue calls ApplyBatch, Snapshot and Restore for Raft, one at a time. The other
// methods may be called from any. Of those, only Capture waits for an entry that
// is being applied.
package fsm

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// ErrFenced means that an entry was appended in a later term than it was made
// for, and so changed nothing.
var ErrFenced = errors.New("leadership changed before the entry was appended")

// Accounts is the replicated side of the limiter.
type Accounts interface {
	SetQuotas(quotas *quota.Set, index uint64)
	SetMembers(ids []string)
	SetLevel(level feature.Level)
	ApplyCheckpoint(checkpoint []byte) error
	Snapshot() io.WriterTo
	Restore(r io.Reader) error
}

// Outcome is the result of applying an entry.
type Outcome struct {
	Index  uint64
	Result policy.Result
	Err    error // set if the entry had no effect, or if its effect is unknown
}

// Position is how far the machine has applied the log. It is stored as JSON at
// the start of every snapshot. It is also the reply of the peer call "position",
// so its Go field names are part of the peer protocol.
type Position struct {
	// Index and Term are those of the last entry applied.
	Index uint64 `json:"index"`
	Term  uint64 `json:"term"`
	// PolicyIndex is the index of the last entry that changed the policy. It is
	// at most Index.
	PolicyIndex uint64 `json:"policy_index"`
	// Formed is set by the Formed entry, and never cleared.
	Formed bool `json:"formed"`
	// Members holds the ids of voters and non-voters. Copies of a Position share
	// the slice, so it is replaced and never modified.
	Members []string `json:"members"`
	// Level is the cluster's feature level, and the format version of its snapshots.
	// It is zero at the first level, whose snapshots lack the field.
	Level feature.Level `json:"level,omitzero" level:"2"`
	// Stopped and Expired hold the ids of the nodes with that Presence, oldest
	// first. Like Members, they are replaced and never modified.
	Stopped []string `json:"stopped,omitempty" level:"2"`
	Expired []string `json:"expired,omitempty" level:"2"`
}

// Machine implements raft.BatchingFSM. Raft reaches it through a Queue.
type Machine struct {
	accounts  Accounts
	onView    func(*policy.View)
	onFailure func(error)
	// OnRevision, if set, is given each revision and the state that it left, before
	// onView is given that state. Set it before the first entry is applied.
	OnRevision func(*policy.Revision, *policy.State)
	// view is the compiled form of state. It is never nil, and is stored with
	// applyMu held.
	view   atomic.Pointer[policy.View]
	growth logGrowth
	// uploading says that upload holds chunks. It can be read without applyMu.
	uploading atomic.Bool
	sample    atomic.Pointer[Sample]
	// replayed is the last index given to Replay, until Raft has delivered that entry too, and else zero.
	// No snapshot is taken meanwhile, since Raft would give it an earlier index.
	replayed atomic.Uint64
	// replayMu keeps Replay from running during Snapshot. It is locked before applyMu.
	replayMu sync.Mutex
	progress

	// applyMu guards the fields below, and is held for every call on accounts.
	// It is locked before progress.mu.
	applyMu sync.Mutex
	// position runs ahead of progress.applied while a batch is being applied.
	position Position
	// state is immutable: a command replaces it, so a Snapshot can share it.
	state  *policy.State
	upload upload
	// halted is the error that stopped the machine. Once it is set, nothing more
	// is applied and no snapshot is taken.
	halted error
	// excludeStopped is set by ExcludeStopped.
	excludeStopped bool
}

// New returns an empty machine. It calls onView with each new policy before it
// reports the entry applied, and onFailure if it halts.
func New(accounts Accounts, onView func(*policy.View), onFailure func(error)) *Machine {
	m := &Machine{accounts: accounts, onView: onView, onFailure: onFailure, state: policy.NewState()}
	m.init()
	m.updateView()
	return m
}

// View returns the latest policy applied.
func (m *Machine) View() *policy.View { return m.view.Load() }

// Apply implements raft.FSM.
func (m *Machine) Apply(log *raft.Log) any { return m.ApplyBatch([]*raft.Log{log})[0] }

// ApplyBatch implements raft.BatchingFSM. Each response is an Outcome.
func (m *Machine) ApplyBatch(logs []*raft.Log) []any {
	m.applyMu.Lock()
	defer m.applyMu.Unlock()
	responses := make([]any, len(logs))
	outcomesByID := map[uint64]Outcome{}
	for i, log := range logs {
		if m.skipReplayed(log) {
			responses[i] = Outcome{Index: log.Index, Err: errSkipped}
			continue
		}
		id, outcome := m.applyOrHalt(log)
		responses[i] = outcome
		if id != 0 {
			outcomesByID[id] = outcome
		}
	}
	m.updateView()
	m.publish(m.position, outcomesByID, ErrFenced)
	return responses
}

// applyOrHalt applies one entry. If it cannot, it halts the machine for good: a
// node that skipped the entry would enforce a different policy from the others.
func (m *Machine) applyOrHalt(log *raft.Log) (id uint64, outcome Outcome) {
	if m.halted != nil {
		return 0, Outcome{Err: m.halted}
	}
	id, outcome, err := m.apply(log)
	if err != nil {
		return 0, Outcome{Err: m.halt(fmt.Errorf("cannot apply log entry %d: %w", log.Index, err))}
	}
	m.position.Index = log.Index
	m.position.Term = log.Term
	m.growth.add(len(log.Data))
	outcome.Index = log.Index
	return id, outcome
}

func (m *Machine) halt(cause error) error {
	m.halted = cause
	m.onFailure(cause)
	return cause
}

func (m *Machine) apply(log *raft.Log) (id uint64, outcome Outcome, err error) {
	m.dropStaleUpload(log.Term)
	if log.Type == raft.LogConfiguration {
		var ids []string
		for _, server := range raft.DecodeConfiguration(log.Data).Servers {
			ids = append(ids, string(server.ID))
		}
		m.setMembers(ids)
		return 0, Outcome{}, nil
	}
	entry, err := decodeEntry(log.Data)
	if err != nil {
		return 0, Outcome{}, err
	}
	if entry.Term != log.Term {
		return entry.ID, Outcome{Err: ErrFenced}, nil
	}
	if _, known := Levels[entry.Kind]; !known {
		return 0, Outcome{}, fmt.Errorf("the entry is of unknown kind %d: run a newer authd", entry.Kind)
	}
	switch entry.Kind {
	case Mark:
	case Formed:
		m.position.Formed = true
	case RaiseLevel:
		err = m.raiseLevel(entry.Body, log.Index)
	case SetPresence:
		err = m.setPresence(entry.Body)
	case Policy:
		outcome.Result, err = m.applyCommand(entry.Body, log.Index)
	case PolicyCommit:
		outcome, err = m.applyLargeWrite(entry, log.Index)
	case RestoreChunk:
		err = m.applyChunk(entry)
	case RestoreCommit:
		outcome, err = m.applyRestore(entry, log.Index)
	case Compare:
		m.takeSample(log.Index)
	case Checkpoint:
		err = m.accounts.ApplyCheckpoint(entry.Body)
	}
	return entry.ID, outcome, err
}

func (m *Machine) raiseLevel(body []byte, index uint64) error {
	if len(body) != 1 {
		return errors.New("the entry does not hold a feature level")
	}
	level := feature.Level(body[0])
	if level > feature.Current {
		return fmt.Errorf("the cluster is at feature level %d and this authd understands up to %d: run a newer authd", level, feature.Current)
	}
	if level > m.position.Level.OrFirst() {
		m.position.Level = level
		m.accounts.SetLevel(level)
		m.position.PolicyIndex = index
		m.state = policy.AtLevel(m.state, level)
		m.updateView()
	}
	return nil
}

func (m *Machine) applyCommand(body []byte, index uint64) (policy.Result, error) {
	command, err := policy.DecodeCommand(body)
	if err != nil {
		return policy.Result{}, err
	}
	next, result := policy.ApplyLogged(m.state, command)
	if revision := policy.RevisionMade(result); revision != nil && m.OnRevision != nil {
		m.OnRevision(revision, next)
	}
	if next != m.state {
		m.state = next
		m.position.PolicyIndex = index
		m.updateView()
	}
	return result, nil
}

// updateView compiles the state, if it has changed, and makes it the policy that
// this node enforces.
func (m *Machine) updateView() {
	previous := m.view.Load()
	if previous != nil && previous.State == m.state {
		return
	}
	view := policy.Compile(m.state, previous)
	m.accounts.SetQuotas(view.Quotas, m.position.PolicyIndex)
	m.view.Store(view)
	m.onView(view)
}
