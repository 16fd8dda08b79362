// Package accounts exports the state machines that enforce quotas, for the
// program that runs them. They have no network, disk or clock: a driver passes
// in the time and the frames that arrive, and sends the frames they put out.
//
// Each node has an Agent, which admits its requests, and a Ledger, which
// answers every node's Agent while its own node leads.
package accounts

import (
	"io"

	"github.com/authd-proxy/authd/quota/internal/agent"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// The state machines, and the values that pass between them and their driver.
type (
	Agent       = agent.Agent
	AgentConfig = agent.Config
	Request     = agent.Request
	Call        = agent.Call
	Ledger      = ledger.Ledger
	Rule        = bucket.Rule
	State       = bucket.State
	Time        = bucket.Time
)

// NewAgent returns an Agent that knows of no leader.
func NewAgent(config AgentConfig) *Agent { return agent.New(config) }

// NewLedger returns a Ledger that follows. The seed must be random, and new at each start.
func NewLedger(maxKeys int, seed uint64) *Ledger { return ledger.New(maxKeys, seed) }

// ReadFrame reads the next frame of at most 4 MiB from what Flush wrote, into buffer if it has room.
func ReadFrame(r io.Reader, buffer []byte) ([]byte, error) { return wire.ReadFrame(r, buffer) }
