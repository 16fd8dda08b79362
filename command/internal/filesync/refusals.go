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
	deletes := false
	for _, change := range command.Changes {
		changed[change.Ref] = true
		deletes = deletes || change.Object == nil
	}
	var errs []error
	logged := 0
	for _, block := range files.Blocks {
		for _, objection := range block.Objections {
			if changed[block.Ref] {
				errs = append(errs, objection.Err)
			} else if logged < maxObjections {
				logged++
				s.logger.Warn("a block has a fault, and will be refused when it next changes", "error", objection.Err)
			}
		}
	}
	if deletes {
		errs = append(errs, s.emptiedFile(files))
	}
	return errors.Join(errs[:min(len(errs), maxObjections)]...)
}

// emptiedFile refuses a file that held blocks at the last sync, and is empty now. A command that failed, or that
// is still writing, leaves such a file, and the blocks that it held may be rules that deny.
func (s *Syncer) emptiedFile(files *config.Files) error {
	for _, name := range files.BlankFiles() {
		if slices.Contains(s.last.PolicyFiles, name) {
			return fmt.Errorf("%s is empty, which would delete the blocks that it held; if that is meant, remove the file or put a comment in it", name)
		}
	}
	return nil
}
