package cluster

import (
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
)

// watchSnapshotFailures reports a snapshot that the node cannot store, as on a full disk.
// Without the leader's snapshot the node stays on an old policy. Without its own, only its log grows.
// Both are tried again without end, so the checks pass once there is room.
func (n *Node) watchSnapshotFailures() {
	install := n.config.Health.Register("snapshot_install", health.Unhealthy)
	save := n.config.Health.Register("snapshot_save", health.Warning)
	for ctxtime.Sleep(n.running, compactionInterval) {
		var installProblem, saveProblem string
		switch failure := n.store.SnapshotFailure(); {
		case failure.Err == nil:
		case failure.Index > n.raft.AppliedIndex():
			installProblem = "this node cannot store the leader's snapshot in its data_dir, so its policy is out of date: " + failure.Err.Error()
		default:
			saveProblem = "this node cannot store a snapshot in its data_dir, so its log is growing: " + failure.Err.Error()
		}
		install.Set(installProblem)
		save.Set(saveProblem)
	}
}
