package api

import (
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

type rollbackRequest struct {
	DryRun bool `json:"dry_run"`
	// Force also overwrites an object that differs from what the revision left.
	Force   bool   `json:"force"`
	Message string `json:"message"`
}

// RolledBack is the data of a rollback.
type RolledBack struct {
	DryRun bool   `json:"dry_run"`
	Undoes uint64 `json:"undoes"`
	// Revision is the new revision. It is zero for a dry run, and if nothing had to change.
	Revision uint64 `json:"revision"`
	// Changes may have only the first of the ObjectCount objects.
	Changes     []config.Difference `json:"changes"`
	ObjectCount int                 `json:"object_count"`
}

func (c *call) readRollbackRequest() (rollbackRequest, error) {
	in, err := input[rollbackRequest](c)
	if err != nil {
		return in, err
	}
	force, err := c.flag("force")
	if err != nil {
		return in, err
	}
	in.Force = in.Force || force
	c.dryRun = c.dryRun || in.DryRun
	if in.Message != "" {
		err = c.setMessage(in.Message)
	}
	return in, err
}

func rollBack(c *call) (*reply, error) {
	in, err := c.readRollbackRequest()
	if err != nil {
		return nil, err
	}
	var answer RolledBack
	result, err := c.write(func(state *policy.State) (policy.Command, error) {
		revision, err := c.revision(state)
		if err != nil {
			return policy.Command{}, err
		}
		command := policy.Command{Rollback: &policy.Rollback{Revision: revision.Number, Force: in.Force}}
		answer, err = c.planRollback(state, command)
		return command, err
	})
	if err != nil {
		return nil, err
	}
	if !c.dryRun {
		answer.Revision = result.Revision
	}
	return data(c, answer)
}

// planRollback says what the command would do to state, and sets the call's warnings.
func (c *call) planRollback(state *policy.State, command policy.Command) (answer RolledBack, err error) {
	answer = RolledBack{DryRun: c.dryRun, Undoes: command.Rollback.Revision, Changes: []config.Difference{}}
	c.warnings = nil
	after, result := state.Apply(command)
	if result.Err != nil {
		rejection := *result.Err
		if rejection.Code == policy.Conflict {
			rejection.Message += "; roll that back first, or overwrite it with -force (force=true in the API)"
		}
		// As a failure, a conflict is not retried.
		return answer, locatedFailure(&rejection)
	}
	made := policy.RevisionMade(result)
	if made == nil {
		return answer, nil
	}
	differ := config.Differ{Secrecy: policy.SecrecyOfHistory(state, made)}
	c.warnings = rollbackWarnings(differ, made)
	c.warnOfLostUsage(state, after, result.Changed)
	if keys := countDeletedKeys(after, result.Changed); keys > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("issued keys that go with the deleted users, and that no rollback brings back: %d", keys))
	}
	c.warnOfExpired(after, result.Changed)
	answer.ObjectCount = made.Count
	answer.Changes, err = c.differences(differ, made.Objects, maxDifferences)
	return answer, err
}

// rollbackWarnings names the objects that get a credential back. It may have been removed because it leaked.
func rollbackWarnings(differ config.Differ, made *policy.Revision) (warnings []string) {
	const maxNamed = 100
	count := 0
	for _, object := range made.Objects {
		if !differ.AddsCredential(object) {
			continue
		}
		count++
		if count <= maxNamed {
			warnings = append(warnings, fmt.Sprintf("%s: the rollback brings back a credential; if that had leaked, replace it", object.Ref))
		}
	}
	if count > maxNamed {
		warnings = append(warnings, fmt.Sprintf("further objects that get a credential back: %d", count-maxNamed))
	}
	return warnings
}

func (c *call) warnOfLostUsage(before, after *policy.State, changed []policy.Ref) {
	warned := 0
	for _, ref := range changed {
		old := before.Record(ref)
		next := after.Record(ref)
		if old == nil || next == nil || warned >= maxWarnedObjects {
			continue
		}
		warnings := policy.LostUsageWarnings(old.Object, next.Object)
		warned += len(warnings)
		c.warnAbout(ref, warnings)
	}
}

func countDeletedKeys(after *policy.State, changed []policy.Ref) int {
	return len(slices.DeleteFunc(slices.Clone(changed), func(ref policy.Ref) bool { return ref.Kind != policy.KindKey || after.Record(ref) != nil }))
}
