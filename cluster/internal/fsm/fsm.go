// Package fsm is the replicated state machine: it applies the Raft log to the
// policy and to the limiter's accounts, reading no clock and no randomness.
package fsm

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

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
	ApplyCheckpoint(checkpoint []byte) error
	Snapshot() io.WriterTo
	Restore(r io.Reader) error
}

// Outcome is what became of an entry.
type Outcome struct {
	Index  uint64
	Result policy.Result
	Err    error // the entry had no effect, or nothing is known of it
}

// Position is how far the machine has come. It heads every snapshot.
type Position struct {
	Index       uint64   `json:"index"`
	Term        uint64   `json:"term"`
	PolicyIndex uint64   `json:"policy_index"` // of the last entry that changed the policy
	Formed      bool     `json:"formed"`
	Members     []string `json:"members"`
}

// Machine implements raft.BatchingFSM.
type Machine struct {
	accounts  Accounts
	onView    func(*policy.View)
	onFailure func(error)
	view      atomic.Pointer[policy.View]
	growth    logGrowth
	progress

	applyMu  sync.Mutex // guards the fields below, and every call on accounts
	position Position
	state    *policy.State
	halted   error
}

// New returns an empty machine. It calls onView with each new policy before it
// reports the entry applied, and onFailure if it cannot follow the log.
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

// applyOrHalt applies one entry, or halts for good: to skip an entry that the other
// nodes understand would be to enforce a different policy from theirs.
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
	if log.Type == raft.LogConfiguration {
		m.position.Members = nil
		for _, server := range raft.DecodeConfiguration(log.Data).Servers {
			m.position.Members = append(m.position.Members, string(server.ID))
		}
		m.accounts.SetMembers(m.position.Members)
		return 0, Outcome{}, nil
	}
	entry, err := decodeEntry(log.Data)
	if err != nil {
		return 0, Outcome{}, err
	}
	if entry.Term != log.Term {
		return entry.ID, Outcome{Err: ErrFenced}, nil
	}
	switch entry.Kind {
	case Mark:
	case Formed:
		m.position.Formed = true
	case Policy:
		outcome.Result, err = m.applyCommand(entry.Body, log.Index)
	case Checkpoint:
		err = m.accounts.ApplyCheckpoint(entry.Body)
	default:
		err = fmt.Errorf("it is of unknown kind %d: run a newer authd", entry.Kind)
	}
	return entry.ID, outcome, err
}

func (m *Machine) applyCommand(body []byte, index uint64) (policy.Result, error) {
	command, err := policy.DecodeCommand(body)
	if err != nil {
		return policy.Result{}, err
	}
	next, result := m.state.Apply(command)
	if next != m.state {
		m.state = next
		m.position.PolicyIndex = index
		m.updateView()
	}
	return result, nil
}

// updateView makes the current state the one that this node enforces.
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
