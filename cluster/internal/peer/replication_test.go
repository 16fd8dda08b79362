package peer

import (
	"errors"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestEachKeyOpensOnlyItsOwnServices(t *testing.T) {
	const clusterKey, replicationKey = "a cluster key that is long enough to use", "a replication key that is long enough to use"
	open := func(id, key, replication string) *Network {
		n, err := Listen(Config{Self: Identity{NodeID: id, ClusterID: id}, Bind: "127.0.0.1:0", Keys: []string{key}, ReplicationKeys: []string{replication}, Logger: hclog.NewNullLogger()})
		testutil.Must(t, err)
		t.Cleanup(n.Close)
		return n
	}
	primary := open("us", clusterKey, replicationKey)
	target := Target{Address: primary.Self().Address}

	swapped := open("swapped", replicationKey, clusterKey)
	for service, want := range map[Service]error{Discovery: ErrWrongKey, Replication: ErrWrongReplicationKey} {
		if _, err := swapped.Dial(t.Context(), target, service); !errors.Is(err, want) {
			t.Errorf("%s with the other key: got %v, want %v", service, err, want)
		}
	}
	for _, service := range []Service{Discovery, Raft, Control, Ledger} {
		if checkKeyUse(service, true) == nil {
			t.Errorf("a replication key opens %s", service)
		}
	}
	if checkKeyUse(Replication, false) == nil {
		t.Error("a cluster key opens replication")
	}

	secondary := open("eu", "another cluster key that is long enough", replicationKey)
	_, err := secondary.Dial(t.Context(), target, Replication)
	testutil.Must(t, err)
	testutil.Equal(t, "the caller", primary.Listener(Replication).Next().Remote.NodeID, "eu")
	testutil.Equal(t, "known members", len(primary.KnownMembers())+len(secondary.KnownMembers()), 0)
}
