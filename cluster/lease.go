package cluster

import (
	"context"
	"errors"
)

// ConfirmLeadership lets the ledger renew its lease without writing to any disk.
// It proves as much as a commit does: a majority of voters were in no later term
// than this one, at some time after the call began.
func (l limiterCluster) ConfirmLeadership(ctx context.Context, term uint64) error {
	if l.node.restoring.Load() {
		return errors.New("a snapshot is being restored")
	}
	lead, err := l.node.confirmLeadership(ctx)
	if err == nil && lead.term != term {
		return errNotLeader
	}
	return err
}
