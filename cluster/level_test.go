package cluster

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// startMixedGroup returns a running cluster whose last member reports the first level.
func startMixedGroup(t *testing.T) (g *group, old *member) {
	g = newGroup(t, 3)
	old = g.members[2]
	old.config.level = feature.First
	g.start()
	return g, old
}

func (g *group) awaitLevel(want feature.Level) {
	g.t.Helper()
	for _, m := range g.members {
		testutil.Eventually(g.t, m.id()+" has the cluster's level", func() bool { return policy.LevelOf(m.View().State) == want && m.level() == want })
	}
}

func TestANewClusterStartsAtTheCurrentLevel(t *testing.T) {
	t.Parallel()
	for _, m := range startGroup(t, 3).members {
		if got := m.Status().FeatureLevel; got != int(feature.Current) {
			t.Errorf("%s is ready at level %d, want %d", m.id(), got, feature.Current)
		}
	}
}

func TestTheLevelRisesWithTheLastMember(t *testing.T) {
	t.Parallel()
	g, old := startMixedGroup(t)
	need := feature.Need{Level: feature.Current, Feature: "the field cors"}
	wantError(t, g.members[0].checkLevel(t.Context(), need), "the field cors needs feature level 2, and the cluster is at level 1; upgrade these members first: n3 (level 1)")

	old.crash()
	g.without(old).leader()
	wantError(t, g.members[0].checkLevel(t.Context(), need), "n3 (unreachable, so its level is unknown)")

	old.config.level = feature.Current
	g.start()
	testutil.Must(t, old.checkLevel(t.Context(), need))
	g.awaitLevel(feature.Current)

	g.crash()
	g.start()
	g.awaitLevel(feature.Current)
}

func TestANodeThatIsTooOldCannotJoin(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	old := g.add()
	old.config.level = feature.First
	old.start()
	testutil.Eventually(t, "the node logs the refusal", func() bool {
		return strings.Contains(old.log.String(), "understands feature level 1, and the cluster's data is of level 2")
	})
	if members := g.members[0].members(); len(members) != 1 {
		t.Errorf("the members are %v", members)
	}
}

func TestARestoreKeepsToTheClustersLevel(t *testing.T) {
	t.Parallel()
	mixed, _ := startMixedGroup(t)
	current := startGroup(t, 1)
	var older, newer bytes.Buffer
	testutil.Must(t, mixed.members[0].SaveSnapshot(t.Context(), &older))
	testutil.Must(t, current.members[0].SaveSnapshot(t.Context(), &newer))

	err := mixed.members[0].RestoreSnapshot(t.Context(), &newer)
	wantError(t, err, "upgrade these members first: n3")
	if !errors.Is(err, ErrInvalid) {
		t.Errorf("%v is not ErrInvalid", err)
	}

	testutil.Must(t, current.members[0].RestoreSnapshot(t.Context(), &older))
	current.awaitLevel(feature.Current)
}
