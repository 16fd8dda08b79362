package transport

import "time"

const (
	// ElectionTimeout is how long a follower goes without hearing from the leader
	// before it campaigns. It is also the pause after a campaign that was lost.
	ElectionTimeout = 600 * time.Millisecond
	// campaignTimeout bounds each of the two stages of a campaign. It doubles, at
	// most maxCampaignDoublings times, for each vote that has led to no leader.
	campaignTimeout      = 5 * time.Second
	maxCampaignDoublings = 2
	// transferTimeout bounds a transfer of leadership, which needs a new
	// connection to a member that may be far away.
	transferTimeout = 2 * time.Second
)

// CheckLeaderTimeout makes a follower check at once whether its leader has timed
// out. Raft checks only at random intervals.
func (t *Transport) CheckLeaderTimeout() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.setElectionTimer(transferTimeout)
}

// setElectionTimer sets Raft's ElectionTimeout, which bounds a candidate's
// campaign and a leader's transfer. Raft waits for up to twice as long. It looks
// at its timers whenever HeartbeatTimeout is lowered, and has no other call for
// that, so this raises that timeout and lowers it again. The caller holds mu.
func (t *Transport) setElectionTimer(timeout time.Duration) {
	t.reloadTimeouts(timeout, time.Millisecond)
	t.reloadTimeouts(timeout, 0)
}

// reloadTimeouts sets Raft's ElectionTimeout, and adds extra to both that and its
// HeartbeatTimeout. The caller holds mu.
func (t *Transport) reloadTimeouts(election, extra time.Duration) {
	r := t.raft.Load()
	if r == nil {
		return
	}
	config := r.ReloadableConfig()
	config.HeartbeatTimeout = t.multiplier.Scale(ElectionTimeout) + extra
	config.ElectionTimeout = t.multiplier.Scale(election) + extra
	if err := r.ReloadConfig(config); err != nil {
		t.logger.Error("cannot set the election timer", "error", err)
	}
}
