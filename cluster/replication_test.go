package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

const replicationKey = "a replication key that is long enough for a test"

// newRegions configures a cluster of one node for each name. The first is the primary, and the others list every node before them.
func newRegions(t *testing.T, names ...string) []*member {
	g := newGroup(t, 0)
	for _, name := range names {
		others := g.addresses()
		m := g.add()
		m.config.Key = testKey + name
		m.config.Peers = nil
		m.config.BootstrapExpect = 1
		m.config.Replication = &ReplicationConfig{Name: name, Keys: []string{replicationKey}, Primary: others}
	}
	return g.members
}

func (m *member) seed() {
	m.t.Helper()
	testutil.Eventually(m.t, m.id()+" has its level", func() bool { return policy.LevelOf(m.View().State) == m.Node.config.level })
	retryThroughElections(m.t, func() error {
		_, err := m.Write(m.t.Context(), policy.Command{Files: &policy.FileSync{Occasion: policy.Seed, Salt: []byte("salt")}})
		return err
	})
}

func (m *member) awaitUsers(want ...string) {
	m.t.Helper()
	testutil.Eventually(m.t, m.id()+" has the users "+strings.Join(want, ", "), func() bool { return slices.Equal(m.View().State.Names(policy.KindUser), want) })
}

func (m *member) awaitFailingCheck(check, text string) {
	m.t.Helper()
	testutil.Eventually(m.t, m.id()+" reports "+text, func() bool {
		for _, result := range m.Node.config.Health.Results() {
			if result.Name == check && strings.Contains(result.Problem, text) {
				return true
			}
		}
		return false
	})
}

// putThroughSecondary repeats a write while a busy machine keeps the primary from answering in time.
func (m *member) putThroughSecondary(name string) {
	m.t.Helper()
	testutil.Eventually(m.t, "the primary takes a write", func() bool {
		result, err := m.Write(m.t.Context(), policy.Command{Changes: []policy.Change{putUser(name)}})
		return err == nil && result.Err == nil
	})
}

func TestASecondaryFollowsAndIsPromoted(t *testing.T) {
	t.Parallel()
	regions := newRegions(t, "us", "eu", "ap")
	us := regions[0].start()
	eu := regions[1].start()
	ap := regions[2].start()
	us.awaitReady().seed()
	us.putQuota("strict")
	us.put("a")
	us.spend("client", 3)
	eu.awaitUsers("a")
	eu.spend("client", 5)

	eu.putThroughSecondary("b")
	eu.wantUsers("a", "b")
	us.wantUsers("a", "b")
	for revision := range policy.NewestRevisions(eu.View().State) {
		testutil.Equal(t, "the author", revision.Origin.Author(), "node n2, in cluster eu")
		break
	}
	ap.awaitUsers("a", "b")
	testutil.Equal(t, "the primary's secondaries", len(us.Secondaries(t.Context())), 2)

	var backup bytes.Buffer
	retryThroughElections(t, func() error { return eu.SaveSnapshot(t.Context(), &backup) })
	us.put("c")
	eu.awaitUsers("a", "b", "c")
	eu.spend("client", 10)
	retryThroughElections(t, func() error { return eu.RestoreSnapshot(t.Context(), bytes.NewReader(backup.Bytes())) })
	eu.wantUsers("a", "b", "c")

	us.stop()
	eu.crash()
	eu.start().awaitReady().wantUsers("a", "b", "c")
	eu.awaitFailingCheck("primary_unreachable", "cannot reach its primary")
	if _, err := eu.Write(t.Context(), policy.Command{Changes: []policy.Change{putUser("refused")}}); !errors.Is(err, ErrNoPrimary) && !errors.Is(err, ErrNoQuorum) {
		t.Errorf("a write without a primary: %v", err)
	}

	testutil.Must(t, eu.Promote(t.Context(), false))
	eu.put("d")
	eu.wantSpent("client", 5)
	ap.awaitUsers("a", "b", "c", "d")

	us.start().awaitReady().put("lost")
	us.awaitFailingCheck("primary_superseded", "epoch 2")
	testutil.Eventually(t, "a secondary refuses the old primary", func() bool {
		return strings.Contains(fmt.Sprint(ap.askPosition(us.config.Advertise).err), "is an old primary")
	})
	ap.wantUsers("a", "b", "c", "d")

	us.stop()
	us.config.Replication = &ReplicationConfig{Name: "us", Keys: []string{replicationKey}, Primary: []string{eu.config.Advertise}}
	us.start().awaitReady().awaitUsers("a", "b", "c", "d")
	us.wantSpent("client", 3)
}

func TestAPrimaryRefusesSomeSecondaries(t *testing.T) {
	t.Parallel()
	regions := newRegions(t, "us", "eu", "us")
	us := regions[0]
	wrongKey := regions[1]
	sameName := regions[2]
	wrongKey.config.Replication.Keys = []string{otherKey}
	us.config.level = feature.First
	for _, m := range regions {
		m.start()
	}
	us.awaitReady().seed()
	wrongKey.awaitFailingCheck("primary_unreachable", "do not share a replication key")
	sameName.awaitFailingCheck("primary_unreachable", `cluster "us" is at level 1`)

	us.stop()
	us.config.level = feature.Current
	us.start()
	sameName.awaitFailingCheck("primary_unreachable", `the primary is called "us" too`)
	if wrongKey.View().State.Seeded() || sameName.View().State.Seeded() {
		t.Error("a cluster that was refused has a policy")
	}
	wantError(t, wrongKey.Promote(t.Context(), false), "first copy")
}

func TestThePrimarysLevelCountsItsSecondaries(t *testing.T) {
	t.Parallel()
	regions := newRegions(t, "us", "eu")
	us := regions[0].start()
	eu := regions[1].start()
	us.awaitReady().seed()
	us.put("a")
	eu.awaitUsers("a")

	us.stop()
	us.config.level = feature.Current + 1
	us.start().awaitReady()
	retryThroughElections(t, func() error {
		lead, err := us.ownLeadership()
		if err != nil {
			return ErrNoQuorum
		}
		return us.raiseLevel(lead)
	})
	testutil.Equal(t, "the primary's level", us.level(), feature.Current)
	wantError(t, us.checkLevel(t.Context(), feature.Need{Level: feature.Current + 1, Feature: "a field"}), "the secondary cluster eu (level 2)")

	eu.stop()
	us.stop()
	us.config.level = feature.Current
	us.start().awaitReady()
	testutil.Must(t, us.RemoveSecondary(t.Context(), "eu"))
	testutil.Equal(t, "the secondaries", len(us.Secondaries(t.Context())), 0)
}
