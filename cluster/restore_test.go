package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// The backup has two chunks, so the restore is three entries. The leader dies after it has stored each in turn.
func TestARestoreThatIsKilledTakesEffectEverywhereOrNowhere(t *testing.T) {
	t.Parallel()
	source := newStandalone(t).start().awaitReady()
	list := &policy.List{Name: "large"}
	for i := range 6000 {
		list.Entries = append(list.Entries, fmt.Sprintf("%0100d", i))
	}
	source.apply(putUser("alice"), policy.Put(list))
	backup := source.save()

	g := startGroup(t, 3)
	for stored := range uint64(3) {
		g.leader().apply(putUser("bob"), policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "alice"}))
		leader := g.leader()
		node := leader.Node
		crashAt := node.raft.LastIndex() + stored + 1
		returned := make(chan struct{})
		var restorer sync.WaitGroup
		restorer.Go(func() {
			defer close(returned)
			_ = node.RestoreSnapshot(t.Context(), bytes.NewReader(backup)) // the crash decides the outcome
		})
		// A poll with pauses would miss the instant.
		for waiting := true; waiting && node.raft.LastIndex() < crashAt; {
			select {
			case <-returned:
				waiting = false
			default:
			}
		}
		leader.crash()
		restorer.Wait()

		g.without(leader).leader().put("carol")
		g.start()
		_, err := g.leader().Read(t.Context())
		testutil.Must(t, err)
		users := g.leader().View().State.Names(policy.KindUser)
		if !slices.Equal(users, []string{"alice", "carol"}) && !slices.Equal(users, []string{"bob", "carol"}) {
			t.Fatalf("after entry %d the users are %v", stored+1, users)
		}
		for _, m := range g.members {
			m.wantRead(users...)
		}
	}
}

func TestARestoreThatDoesNotFitADiskNamesTheNode(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	g.members[1].config.freeSpace = func(string) (uint64, error) { return 4096, nil }
	g.start()
	backup := g.leader().save()
	g.leader().put("alice")
	var err error
	testutil.Eventually(t, "the restore finds a leader", func() bool {
		err = g.members[0].RestoreSnapshot(t.Context(), bytes.NewReader(backup))
		return !errors.Is(err, ErrNoQuorum)
	})
	wantError(t, err, `nothing was changed: no space left on the disk of node "n2"`)
	g.members[0].wantRead("alice")
}

func TestAMixedClusterRestoresWithoutNewLogEntries(t *testing.T) {
	t.Parallel()
	g, old := startMixedGroup(t)
	old.put("alice")
	backup := old.save()
	old.put("bob")
	old.restore(backup)
	for _, m := range g.members {
		m.wantRead("alice")
		testutil.Equal(t, "the level", m.level(), feature.First)
	}
}
