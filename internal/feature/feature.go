// Package feature lets nodes of different releases share one cluster.
//
// Each release understands the features up to one level. The cluster has a level
// too, which is stored in its log and is never above the level of any member.
// Nothing is written to the log or sent to a peer until [Check] has found that
// the cluster's level covers it.
//
// Whatever nodes exchange says which level it needs:
//
//	a struct field    a tag, as in `json:"cors,omitzero" level:"2"`
//	a value           its type implements [Leveled]
//	a kind of object  policy.KindInfo.Level
//	a log entry       the table of kinds in cluster/internal/fsm
//	a peer call       an argument of peer.Register
//	a ledger message  the tables of kinds and flags in quota/internal/wire
//	a ledger record   the table of checkpoint records in quota/internal/store
//
// Whatever says nothing is of level 1. The tests that use package featuretest
// list all that level 1 has, and so fail for anything new that has no level.
package feature

import (
	"fmt"
	"math"
)

// Level numbers a set of features. Each level includes those below it.
type Level uint8

const (
	// First is the level of release 0.1, which does not report a level.
	First Level = 1
	// Current is the level of this release.
	Current Level = 2
	// Unknown is the level of a value that this release has never heard of.
	Unknown Level = math.MaxUint8
)

// OrFirst reads a level that was not reported, or not stored, as First.
func (l Level) OrFirst() Level { return max(l, First) }

// Need is the newest feature that something uses. The zero Need is met by every level.
type Need struct {
	Level Level
	// Feature names it for an error message, as in `the value "model"`.
	Feature string
	// Field leads to the field that uses the feature, through names and list indexes.
	Field []string
}

// Max returns the need with the higher level, or n if the levels are equal.
func (n Need) Max(other Need) Need {
	if other.Level.OrFirst() > n.Level.OrFirst() {
		return other
	}
	return n
}

// Leveled is a type whose values need different levels.
type Leveled interface {
	// FeatureNeed returns the level Unknown for a value that this release cannot interpret.
	FeatureNeed() Need
}

// ValueNeed is the FeatureNeed of one value out of a fixed set.
func ValueNeed(value string, level Level) Need {
	return Need{Level: level, Feature: fmt.Sprintf("the value %.80q", value)}
}

// Error says that a feature is above the cluster's level.
type Error struct {
	Need    Need
	Cluster Level
}

func (e *Error) Error() string {
	if e.Need.Level == Unknown {
		return e.Need.Feature + " is unknown to this release of authd"
	}
	return fmt.Sprintf("%s needs feature level %d, and the cluster is at level %d", e.Need.Feature, e.Need.Level, e.Cluster)
}

// Check returns an *Error if a cluster at this level may not use what need names.
func Check(need Need, cluster Level) error {
	if need.Level <= cluster.OrFirst() {
		return nil
	}
	return &Error{Need: need, Cluster: cluster.OrFirst()}
}
