package api

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// planApply returns the command that carries out the request, on the conditions that the call sets.
func (c *call) planApply(state *policy.State, in applyRequest, changes []policy.Change) (policy.Command, error) {
	command, err := withPruning(state, in, changes)
	if err != nil {
		return command, err
	}
	command.IfRevision = in.IfRevision
	err = c.pinPolicy(state, &command)
	return command, err
}

// withPruning returns the command that writes changes, and prunes as the request asks.
func withPruning(state *policy.State, in applyRequest, changes []policy.Change) (policy.Command, error) {
	kinds, err := kindsNamed(in.Kinds)
	switch {
	case err != nil:
		return policy.Command{}, invalid(schema.Within("kinds", err))
	case len(kinds) > 0 && !in.Prune:
		return policy.Command{}, invalidf("kinds: this confines pruning, so it needs prune")
	case in.Prune && len(changes) == 0 && !in.Force:
		return policy.Command{}, invalidf("prune: no object is given, so every object would be deleted; set force to do that")
	case !in.Prune || (len(kinds) == 0 && in.Owner == nil):
		return policy.Command{Changes: changes, Prune: in.Prune}, nil
	}
	// The deletes are spelled out, because a log entry of the first release can only prune everything.
	given := map[policy.Ref]bool{}
	for _, change := range changes {
		given[change.Ref] = true
	}
	for _, object := range state.FileObjects() {
		switch ref := policy.RefOf(object); {
		case given[ref] || (len(kinds) > 0 && !slices.Contains(kinds, ref.Kind)):
		case in.Owner == nil:
			changes = append(changes, policy.Delete(ref))
		case policy.OwnerOf(object) == *in.Owner:
			// A racing write may give the object to another owner.
			changes = append(changes, policy.Delete(ref).IfUnchanged(state.Record(ref)))
		}
	}
	return policy.Command{Changes: changes}, nil
}

// kindsNamed takes the names of HCL blocks, such as "quota", and of single kinds, such as "quota/rate-limit".
func kindsNamed(names []string) (kinds []policy.Kind, err error) {
	var choices []string
	for _, info := range policy.Kinds() {
		if info.Block != "" {
			choices = append(choices, info.Block, string(info.Kind))
		}
	}
	slices.Sort(choices)
	choices = slices.Compact(choices)
	for _, list := range names {
		for name := range strings.SplitSeq(list, ",") {
			chosen, err := schema.Choose(name, choices)
			if err != nil {
				return nil, err
			}
			if chosen == "" {
				return nil, &schema.Error{Message: "a kind cannot be empty"}
			}
			for _, info := range policy.Kinds() {
				if info.Block == chosen || string(info.Kind) == chosen {
					kinds = append(kinds, info.Kind)
				}
			}
		}
	}
	return kinds, nil
}
