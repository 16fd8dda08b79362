package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/feature"
)

// LevelOf returns the feature level of the cluster that holds s.
func LevelOf(s *State) feature.Level { return s.level.OrFirst() }

// AtLevel returns s with its feature level raised to level. A level never falls.
func AtLevel(s *State, level feature.Level) *State {
	if level <= LevelOf(s) {
		return s
	}
	raised := *s
	raised.level = level
	if s.layers != nil {
		return compose(AtLevel(s.layers.shared, level), s.layers.local, s)
	}
	return &raised
}

// NeedOf returns the newest feature that a command uses, and the object that uses it, if one does.
func NeedOf(cmd Command) (need feature.Need, user Ref) {
	if change := cmd.Replication; change != nil {
		need = feature.Need{Level: ReplicationLevel, Feature: "replication between clusters"}
		if change.Follow != nil {
			need = need.Max(feature.Need{Level: change.Follow.Level, Feature: "the primary's policy"})
		}
		return need, user
	}
	changes := cmd.Changes
	cmd.Changes = nil
	need = feature.NeedOf(cmd)
	for _, change := range changes {
		own := needOfKind(change.Ref.Kind).Max(feature.NeedOf(change.Object))
		change.Object = nil
		own = own.Max(feature.NeedOf(change))
		if own.Level > need.Level.OrFirst() {
			need = own
			user = change.Ref
		}
	}
	return need, user
}

func needOfKind(kind Kind) feature.Need {
	level := kind.Info().Level
	if level <= feature.First {
		return feature.Need{}
	}
	return feature.Need{Level: level, Feature: fmt.Sprintf("the kind %q", kind)}
}

// checkUnderstood refuses a stored object with a value that this release does not
// know. Ignoring the value would enforce less than the node that wrote it does.
func checkUnderstood(object Object) error {
	need := feature.NeedOf(object)
	if err := feature.Check(need, feature.Current); err != nil {
		return fmt.Errorf("%s: %s: %w: %s", RefOf(object), strings.Join(need.Field, "."), err, upgradeAdvice)
	}
	return nil
}

// The methods below give the levels of values that are text in a small language.

// FeatureNeed implements feature.Leveled.
func (c Count) FeatureNeed() feature.Need { return feature.ValueNeed(string(c), c.traits().Level) }

// FeatureNeed implements feature.Leveled.
func (a Action) FeatureNeed() feature.Need {
	return feature.ValueNeed(string(a), actionFields[a].level)
}

// FeatureNeed implements feature.Leveled.
func (s Source) FeatureNeed() feature.Need {
	if part, _ := s.Split(); !slices.Contains(sourceParts, part) {
		return feature.ValueNeed(string(s), feature.Unknown)
	}
	return feature.Need{}
}

// FeatureNeed implements feature.Leveled.
func (h Headers) FeatureNeed() (need feature.Need) {
	for _, name := range slices.Sorted(maps.Keys(h)) {
		template, err := ParseTemplate(h[name])
		if errors.Is(err, errUnknownPlaceholder) {
			return feature.Need{Level: feature.Unknown, Feature: "a placeholder in the header " + name}
		}
		for _, part := range template {
			need = need.Max(feature.Need{Level: placeholderLevels[part.Placeholder], Feature: "the placeholder " + string(part.Placeholder)})
		}
	}
	return need
}

// FeatureNeed implements feature.Leveled.
func (s Scope) FeatureNeed() feature.Need { return needOfCondition(s.When) }

// FeatureNeed implements feature.Leveled.
func (m Match) FeatureNeed() feature.Need { return needOfCondition(m.When) }

// FeatureNeed implements feature.Leveled.
func (r Rule) FeatureNeed() feature.Need { return r.Compile().Need }

// FeatureNeed implements feature.Leveled.
func (p ErrorPage) FeatureNeed() feature.Need {
	need := needOfCondition(p.When)
	if body, err := condition.ParseTemplate(p.Body, condition.Refused); err == nil {
		need = need.Max(body.Need)
	}
	return need
}

func needOfCondition(text string) feature.Need {
	if program := condition.Stored(text); program != nil {
		return program.Need
	}
	return feature.Need{}
}
