package api

import (
	"fmt"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

const secretsDiscarded = "the secrets that were sent were discarded, so this plan does not show a secret that changes, nor one that is already in use"

// planWithoutSecrets answers a dry run of apply in the same way whatever the secrets are, both the sent and the stored.
func (c *call) planWithoutSecrets(in applyRequest, before *policy.State, changes []policy.Change) (*reply, error) {
	if !c.isRoot() {
		// Like an export, the answer can be as large as the policy.
		release, err := c.take(c.budget().bulkReads, 1)
		if err != nil {
			return nil, err
		}
		defer release()
	}
	c.warnings = append(c.warnings, secretsDiscarded)
	secrecy, err := policy.DiscardSecrets(before, changes)
	if err != nil {
		return nil, err
	}
	command, err := c.planApply(before, in, changes)
	if err != nil {
		return nil, err
	}
	after, result := policy.Plan(before, command)
	if result.Err == nil && len(result.Changed) > 0 {
		result.Err, err = c.server.config.Cluster.CheckFeatureLevel(c.ctx, command)
		if err != nil {
			return nil, err
		}
	}
	if result.Err != nil {
		return nil, locatedFailure(result.Err)
	}
	differ := config.Differ{Secrecy: secrecy, HideSecretChanges: true}
	applied := Applied{DryRun: true, SecretsDiscarded: true, Revision: shownRevision(before)}
	applied.Changes = c.describeChanges(differ, before, after, result.Changed)
	answer, err := data(c, applied)
	if err != nil {
		return nil, err
	}
	return answer, c.holdTransfer(int64(len(answer.body)))
}

// shownRevision returns nil for a cluster that makes no revisions yet.
func shownRevision(state *policy.State) *uint64 {
	if policy.LevelOf(state) < policy.HistoryLevel {
		return nil
	}
	return new(policy.RevisionOf(state))
}

// maxWarnedObjects bounds the objects that one apply names in each sort of warning.
const maxWarnedObjects = 100

// warnOfReplacements must see changes before their masks are filled in or their secrets discarded.
func (c *call) warnOfReplacements(state *policy.State, changes []policy.Change) {
	warned := 0
	for _, change := range changes {
		old := state.Record(change.Ref)
		if old == nil {
			continue
		}
		warnings := policy.LossWarnings(old.Object, change.Object)
		if was, now := policy.OwnerOf(old.Object), policy.OwnerOf(change.Object); was != "" && now != "" && was != now {
			warnings = append(warnings, fmt.Sprintf("its owner changes from %q to %q", was, now))
		}
		if len(warnings) > 0 {
			warned++
		}
		if warned <= maxWarnedObjects {
			c.warnAbout(change.Ref, warnings)
		}
	}
	if warned > maxWarnedObjects {
		c.warnings = append(c.warnings, fmt.Sprintf("further objects with such warnings: %d", warned-maxWarnedObjects))
	}
}

func (c *call) warnAbout(ref policy.Ref, warnings []string) {
	for _, warning := range warnings {
		c.warnings = append(c.warnings, fmt.Sprintf("%s: %s", ref, warning))
	}
}

func (c *call) describeChanges(differ config.Differ, before, after *policy.State, refs []policy.Ref) []config.Difference {
	changes := []config.Difference{}
	var keys, tokens int
	for _, ref := range refs {
		if ref.Kind == policy.KindKey {
			keys++
			continue
		}
		if ref.Kind == policy.KindAdminToken {
			tokens++
			continue
		}
		if hasHashedKey(ref) && !c.isRoot() {
			// bindOverrides has left it out of the plan.
			continue
		}
		change, differs := differ.Between(before, after, ref)
		switch {
		case differs:
		case differ.HideSecretChanges:
			continue
		default:
			// What changes is hidden, and no comment could mark it.
			change = config.Difference{Action: config.Update, Ref: ref}
		}
		changes = append(changes, change)
		// Looking for a misspelt name reads every user, so a large change gets only its first warnings.
		if record := after.Record(ref); record != nil && len(changes) <= maxWarnedObjects {
			c.warnAbout(ref, policy.LikelyMistakes(after, record.Object))
		}
	}
	if tokens > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("scoped admin tokens that go with the deleted namespaces: %d", tokens))
	}
	if keys > 0 {
		c.warnings = append(c.warnings, fmt.Sprintf("issued keys that go with the deleted users: %d", keys))
	}
	return changes
}
