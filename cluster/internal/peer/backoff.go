package peer

import (
	"fmt"
	"maps"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
)

const (
	// maxDialDelay is the longest wait between two of Raft's dials to a dead member.
	// The wait does not delay a member that returns, since its first hello ends it.
	maxDialDelay = 10 * time.Second
	// maxSoloDialDelay replaces it for a member that may bootstrap alone. If that one is
	// wiped and has no peers, it waits only a second for its leader's dial.
	maxSoloDialDelay = 750 * time.Millisecond
	// dialGrace is how long dials fail before any is held back.
	dialGrace = time.Second
)

// outage is a run of failed dials to one node.
type outage struct {
	since    time.Time
	lastDial time.Time
	cause    error
}

// admitDial returns an error if it is too soon to dial a node again. The wait is
// half of the time for which dials have failed, so it grows exponentially.
func (n *Network) admitDial(nodeID string, now time.Time) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	o, failing := n.outages[nodeID]
	if !failing || now.Sub(o.since) < dialGrace {
		return nil
	}
	longest := maxSoloDialDelay
	if last := n.known[nodeID]; last.Level > feature.First && last.BootstrapExpect != 1 {
		longest = maxDialDelay
	}
	if now.Sub(o.lastDial) < min(o.lastDial.Sub(o.since)/2, longest) {
		return fmt.Errorf("waiting to dial again after: %w", o.cause)
	}
	o.lastDial = now
	n.outages[nodeID] = o
	return nil
}

func (n *Network) noteFailedDial(nodeID string, cause error, now time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	o, failing := n.outages[nodeID]
	if !failing {
		o = outage{since: now, lastDial: now}
	}
	o.cause = cause
	n.outages[nodeID] = o
}

// ForgetExcept drops what is known of each node that keep rejects.
func (n *Network) ForgetExcept(keep func(nodeID string) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.known, func(id string, _ Identity) bool { return !keep(id) })
	maps.DeleteFunc(n.outages, func(id string, _ outage) bool { return !keep(id) })
}
