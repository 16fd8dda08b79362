package cluster

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
)

// chunkingTimeout is how long a large write is sent in chunks. The rest then goes in one entry,
// because on slow disks or links a commit for each chunk would take longer than the caller waits.
const chunkingTimeout = 2 * time.Second

func (n *Node) writesInChunks(entry fsm.Entry) bool {
	return fsm.IsLargeWrite(entry) && n.level() >= fsm.Levels[fsm.PolicyCommit]
}

// commitInChunks is commit for a large write. The caller holds membershipMu, which keeps
// its chunks apart from those of another write or of a restore.
func (n *Node) commitInChunks(ctx context.Context, lead *leadership, write fsm.Entry) (outcome fsm.Outcome, err error) {
	defer func() {
		if err != nil {
			// If this fails too, the leadership has ended, which also discards the chunks.
			_, _ = n.commit(lead.ctx, fsm.AbortRestoreEntry(lead.term))
		}
	}()
	began := time.Now()
	count := 0
	for chunk := range fsm.RestoreChunks(write.Term, write.Body) {
		if _, err := n.commit(ctx, chunk); err != nil {
			return outcome, markRetryable(err)
		}
		count++
		if time.Since(began) > chunkingTimeout {
			break
		}
	}
	return n.commit(ctx, fsm.PolicyCommitEntry(write, count))
}
