package transport

import (
	"time"

	"github.com/hashicorp/raft"
)

// keepLogTimeout is how long a follower may be silent before the log is no longer kept for it.
const keepLogTimeout = 30 * time.Second

// KeepLogForFollowers sets how many entries the next snapshot leaves in the log:
// least, plus room for each follower that was heard lately and is at most maxLag behind. A
// distant follower is always a round trip behind, and would otherwise be sent
// every snapshot.
func (t *Transport) KeepLogForFollowers(least, maxLag uint64) error {
	r := t.raft.Load()
	last := r.LastIndex()
	var longest uint64
	for _, server := range r.GetConfiguration().Configuration().Servers {
		f := t.follower(server.ID)
		heard := time.Since(f.lastContact) < keepLogTimeout
		if lag := last - min(f.matched, last); heard && lag <= maxLag && r.State() == raft.Leader {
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
