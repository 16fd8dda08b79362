package filesync

import (
	"context"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

// writeLocalBackends writes the part of a start's command that a secondary needs no primary for.
// A rejection is only logged, since the node starts with the cluster's policy in any case.
func (s *Syncer) writeLocalBackends(ctx context.Context, files *config.Files, next *sealedFiles, whole policy.Command) error {
	state := s.cluster.View().State
	command := policy.Command{Files: whole.Files, Changes: policy.LocalChanges(state, whole)}
	if len(command.Changes) == 0 {
		return nil
	}
	const rejected = "the local backends in the config files were rejected"
	if refusal := s.refusal(files, command); refusal != nil {
		s.logger.Error(rejected, "error", refusal)
		return nil
	}
	result := policy.Result{Err: unmask(state, command)}
	if result.Err == nil {
		var err error
		if result, err = s.cluster.Write(s.withOrigin(ctx, next, command), command); err != nil {
			return err
		}
	}
	if result.Err != nil {
		s.logger.Error(rejected, "error", files.Explain(result.Err))
	}
	for _, ref := range result.Skipped {
		s.logger.Warn("skipped a local backend in the files, because the cluster has another version; `authd apply` makes the files win", "block", ref.String())
	}
	return nil
}

// joinSecondary is the first sync of a secondary's node. A secondary's first policy is its primary's, so no node
// has seeded it with local backends. Each node adds those that the cluster has never had.
func (s *Syncer) joinSecondary(ctx context.Context, files *config.Files, next *sealedFiles) error {
	command := policy.Command{Files: &policy.FileSync{Occasion: policy.Start}}
	for _, object := range next.objects {
		if backend, isBackend := object.(*policy.Backend); isBackend && backend.Local {
			command.Changes = append(command.Changes, policy.Put(object))
		}
	}
	return s.writeLocalBackends(ctx, files, next, command)
}
