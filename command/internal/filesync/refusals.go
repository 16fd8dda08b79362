package filesync

import (
	"errors"
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

// maxObjections bounds the objections that one sync reports.
const maxObjections = 10

// refusal returns why command, which holds the changes in files, must not be written. It logs the objections to
// the blocks that have not changed.
func (s *Syncer) refusal(files *config.Files, command policy.Command) error {
	changed := map[policy.Ref]bool{}
	for _, change := range command.Changes {
		changed[change.Ref] = true
	}
	var errs []error
	logged := 0
	for _, block := range files.Blocks {
		if block.Unbound != nil && changed[block.Ref] {
			errs = append(errs, block.Unbound)
		}
		for _, objection := range block.Objections {
			if changed[block.Ref] {
				errs = append(errs, objection.Err)
			} else if logged < maxObjections {
				logged++
				s.logger.Warn("a block has a fault, and will be refused when it next changes", "error", objection.Err)
			}
		}
	}
	return errors.Join(errs[:min(len(errs), maxObjections)]...)
}

// EmptyFileError names a file that held blocks at the last sync, and is empty now. A command that failed,
// or that is still writing, leaves such a file, and the blocks that it held may be rules that deny.
type EmptyFileError struct{ Name string }

func (e EmptyFileError) Error() string {
	return fmt.Sprintf(`%s is empty, which would delete the blocks that it held; if that is meant, run "authd reload", or remove the file`, e.Name)
}

// emptiedFile returns an EmptyFileError if command deletes blocks and there is such a file.
func (s *Syncer) emptiedFile(files *config.Files, command policy.Command) error {
	if !slices.ContainsFunc(command.Changes, func(change policy.Change) bool { return change.Object == nil }) {
		return nil
	}
	for _, name := range files.BlankFiles() {
		if slices.Contains(s.last.PolicyFiles, name) {
			return EmptyFileError{name}
		}
	}
	return nil
}

// logLosses warns of the blocks that drop stored tokens or usage.
func (s *Syncer) logLosses(command policy.Command) {
	state := s.cluster.View().State
	logged := 0
	for _, change := range command.Changes {
		old := state.Record(change.Ref)
		if old == nil || logged >= maxObjections {
			continue
		}
		for _, warning := range policy.LossWarnings(old.Object, change.Object) {
			logged++
			s.logger.Warn("a write may not do what was meant", "object", change.Ref.String(), "warning", warning)
		}
	}
}
