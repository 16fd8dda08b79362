package cluster

import (
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

const (
	diskCheckInterval = 100 * time.Millisecond
	// A disk is slow if one write takes stalledWriteTimeout, or if two in a row take
	// slowWriteTimeout each. A write is two or three syncs.
	stalledWriteTimeout = 2 * time.Second
	slowWriteTimeout    = 700 * time.Millisecond
)

// watchDisk reports a slow disk, and makes a leader that has one resign. Raft
// would let it lead for ever, since heartbeats need no disk.
func (n *Node) watchDisk() {
	check := n.config.Health.Register("slow_disk", health.Warning)
	for ctxtime.Sleep(n.running, diskCheckInterval) {
		took, slow := n.slowWrite(0)
		n.transport.NoteSlowDisk(slow)
		if !slow {
			check.Set("")
			continue
		}
		check.Set(fmt.Sprintf("the disk is slow or has stalled: a write to data_dir has taken %s", took.Round(diskCheckInterval)))
		n.resignIfOthersAreFaster()
	}
}

// slowWrite reports whether this node's writes are slow by more than allowance,
// and how long they take.
func (n *Node) slowWrite(allowance time.Duration) (took time.Duration, slow bool) {
	stalled := n.writeTiming.Stalled()
	sustained := n.writeTiming.Sustained()
	return max(stalled, sustained), stalled > n.scaled(stalledWriteTimeout)+allowance || sustained > n.scaled(slowWriteTimeout)+allowance
}

// resignIfOthersAreFaster ends this node's leadership if the other voters can
// elect a leader by themselves, and write much faster. If every disk is slow, an
// election would only make things worse.
func (n *Node) resignIfOthersAreFaster() {
	term := n.raft.CurrentTerm()
	if n.raft.State() != raft.Leader || n.transport.HasResigned(term) {
		return
	}
	voters := n.members().voters()
	var writeTimes []time.Duration
	others := slices.DeleteFunc(voters.without(n.config.NodeID), n.isUnreachable)
	for _, voter := range others {
		if took, known := n.transport.WriteTime(voter.ID); known {
			writeTimes = append(writeTimes, took)
		}
	}
	quorum := len(voters)/2 + 1
	if len(others) < quorum || len(writeTimes) == 0 {
		return
	}
	slices.Sort(writeTimes)
	if took, slow := n.slowWrite(2 * writeTimes[min(quorum, len(writeTimes))-1]); slow {
		n.logger.Warn("resigning as leader: this node's disk is slow", "write", took.Round(time.Millisecond))
		n.transport.Resign(term)
	}
}
