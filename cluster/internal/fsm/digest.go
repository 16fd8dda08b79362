package fsm

import (
	"sync"

	"github.com/authd-proxy/authd/internal/policy"
)

// Sample is the policy as it was at a Compare entry. Every node must have the same one at that index.
type Sample struct {
	Index uint64
	// Digest hashes the policy on its first call, outside the state machine, and then lets go of it.
	Digest func() policy.Fingerprint
}

func (m *Machine) takeSample(index uint64) {
	state := m.state
	m.sample.Store(&Sample{Index: index, Digest: sync.OnceValue(func() policy.Fingerprint { return policy.FingerprintOf(state) })})
}

// Sample returns the sample of the last Compare entry that this process applied. Its Index is zero if there was none.
func (m *Machine) Sample() Sample {
	if sample := m.sample.Load(); sample != nil {
		return *sample
	}
	return Sample{}
}
