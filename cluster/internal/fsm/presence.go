package fsm

import (
	"errors"
	"slices"
)

// Presence is what the log says about a node's process.
type Presence byte

// The numbers are stored in the log.
const (
	// Present is every node that is neither of the others.
	Present Presence = 0
	// Stopped is a member that shut down cleanly. It takes no share of a limit.
	Stopped Presence = 1
	// Expired is a node that is removed for its silence, and may rejoin with its data.
	Expired Presence = 2
)

// maxExpired bounds Position.Expired. The oldest are forgotten, and then need an
// empty data directory like a node that an operator removed.
const maxExpired = 1024

// PresenceEntry returns the entry that records a node's presence.
func PresenceEntry(term uint64, nodeID string, presence Presence) Entry {
	return Entry{Kind: SetPresence, Term: term, Body: append([]byte{byte(presence)}, nodeID...)}
}

// IsStopped reports whether a member shut down cleanly and has not returned.
func (p Position) IsStopped(nodeID string) bool { return slices.Contains(p.Stopped, nodeID) }

// IsExpired reports whether a node may rejoin with its data.
func (p Position) IsExpired(nodeID string) bool { return slices.Contains(p.Expired, nodeID) }

func (m *Machine) setPresence(body []byte) error {
	if len(body) < 2 || Presence(body[0]) > Expired {
		return errors.New("the entry does not hold a node's presence")
	}
	presence := Presence(body[0])
	id := string(body[1:])
	p := &m.position
	p.Expired = without(p.Expired, id)
	switch presence {
	case Present:
		p.Stopped = without(p.Stopped, id)
	case Stopped:
		if slices.Contains(p.Members, id) {
			p.Stopped = append(without(p.Stopped, id), id)
		}
	case Expired:
		p.Expired = append(p.Expired[max(0, len(p.Expired)+1-maxExpired):], id)
	}
	m.shareAmong(*p)
	return nil
}

// setMembers applies a change of Raft's configuration.
func (m *Machine) setMembers(ids []string) {
	p := &m.position
	p.Stopped = without(p.Stopped, without(p.Members, ids...)...)
	p.Expired = without(p.Expired, without(ids, p.Members...)...)
	p.Members = ids
	m.shareAmong(*p)
}

// ExcludeStopped makes the shares of limits leave out stopped members from now on.
// Call it once the node has caught up. Before that, the members that its log calls
// stopped may all be running again, so they count.
func (m *Machine) ExcludeStopped() {
	m.applyMu.Lock()
	defer m.applyMu.Unlock()
	m.excludeStopped = true
	m.shareAmong(m.position)
}

// shareAmong tells the accounts which members share each limit.
func (m *Machine) shareAmong(p Position) {
	if m.excludeStopped {
		m.accounts.SetMembers(without(p.Members, p.Stopped...))
	} else {
		m.accounts.SetMembers(p.Members)
	}
}

// without returns a new slice, since copies of a Position share theirs.
func without(ids []string, unwanted ...string) (kept []string) {
	for _, id := range ids {
		if !slices.Contains(unwanted, id) {
			kept = append(kept, id)
		}
	}
	return kept
}
