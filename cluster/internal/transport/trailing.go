package transport

import "github.com/hashicorp/raft"

// KeepLogForFollowers sets how many entries the next snapshot leaves in the log:
// least, plus room for each reachable follower that is at most maxLag behind. A
// distant follower is always a round trip behind, and would otherwise be sent
// every snapshot.
func (t *Transport) KeepLogForFollowers(least, maxLag uint64) error {
	r := t.raft.Load()
	last := r.LastIndex()
	var longest uint64
	for _, server := range r.GetConfiguration().Configuration().Servers {
		reachable, matched := t.Progress(server.ID)
		if lag := last - min(matched, last); reachable && lag <= maxLag && r.State() == raft.Leader {
			longest = max(longest, lag)
		}
	}
	t.mu.Lock() // setElectionTimer also rewrites the configuration
	defer t.mu.Unlock()
	config := r.ReloadableConfig()
	// The lag may grow while the snapshot is written.
	config.TrailingLogs = least + 2*longest
	return r.ReloadConfig(config)
}
