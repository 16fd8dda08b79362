package cluster

import (
	"bytes"
	"context"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/archive"
	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	compactionInterval   = 250 * time.Millisecond
	compactionRetryDelay = 5 * time.Second
)

// compact takes a snapshot whenever the log has grown past the retention. Raft's
// own trigger counts only entries, and one checkpoint can be a thousand times
// the size of another.
func (n *Node) compact() {
	logger := logdedup.Logger(n.logger)
	for ctxtime.Sleep(n.running, compactionInterval) {
		if n.queue.IsLong() {
			continue
		}
		if !n.advancePastStaleTail() && !n.machine.NeedsSnapshot(n.config.retention.maxEntries, n.config.retention.maxBytes) {
			continue
		}
		err := n.transport.KeepLogForFollowers(n.config.retention.trailing, n.config.retention.maxFollowerLag)
		if err == nil {
			err = n.waitFuture(n.running, func() raft.Future { return n.raft.Snapshot() })
		}
		if err != nil && ctxtime.Sleep(n.running, compactionRetryDelay) {
			logger.Warn("could not take a snapshot, so the log is growing", "error", err)
		}
	}
}

// advancePastStaleTail helps a follower whose stale entries reach beyond the
// latest snapshot (see Transport.TakeStaleTail). It commits Marks until the log
// is longer than that follower's, and then reports that a new snapshot is due.
func (n *Node) advancePastStaleTail() bool {
	staleTail := n.transport.TakeStaleTail()
	lead, err := n.ownLeadership()
	if staleTail == 0 || err != nil {
		return false
	}
	for n.machine.Position().Index <= staleTail {
		if n.commitMarker(lead.ctx, fsm.Mark, lead.term) != nil {
			return false
		}
	}
	return true
}

// SaveSnapshot writes the policy and the ledger, as they were at the time of
// the call or later. On any error but the writer's, it has written nothing.
func (n *Node) SaveSnapshot(ctx context.Context, w io.Writer) error {
	if err := n.SyncAccounts(ctx); err != nil {
		return err
	}
	image, err := n.machine.Capture()
	if err != nil {
		return err
	}
	var state bytes.Buffer
	if err := image.Encode(&state); err != nil {
		return err
	}
	return archive.WriteEncrypted(w, image.Position.Index, image.Position.Term, state.Bytes(), n.config.Encryption.Current())
}

// resolvedFuture is the raft.Future of a call that has already returned.
type resolvedFuture struct{ err error }

func (f resolvedFuture) Error() error { return f.err }
