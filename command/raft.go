package command

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
)

const raftPath = "sys/storage/raft/"

func stepDownCommand() command {
	return command{
		name:     "operator step-down",
		synopsis: "Transfer leadership to another voter",
		details:  "Send the command to any node. Quota counters are kept.",
		example:  "authd operator step-down",
		remote:   true,
		setup: plain(func(in *invocation) error {
			if _, err := in.client.Put(in.ctx, "sys/step-down", record()); err != nil {
				return err
			}
			return in.succeed("The leader stepped down")
		}),
	}
}

func listPeersCommand() command {
	return command{
		name:     "operator raft list-peers",
		synopsis: "List the cluster's members",
		details:  "This command also works without a quorum. Reachable and Lag are measured from the\nnode that you ask. Lag is a number of log entries. Level is the feature level that\na member understands.",
		example:  "authd operator raft list-peers",
		remote:   true,
		setup:    plain(listPeers),
	}
}

func (in *invocation) peers() (*client.Answer, []api.RaftServer, error) {
	answer, err := in.client.Get(in.ctx, raftPath+"configuration", nil)
	if err != nil {
		return nil, nil, err
	}
	found, err := client.Decode[api.RaftConfiguration](answer)
	return answer, found.Config.Servers, err
}

func listPeers(in *invocation) error {
	answer, peers, err := in.peers()
	if err != nil {
		return err
	}
	var rows [][]string
	for _, p := range peers {
		state := "follower"
		lag := ""
		if p.Leader {
			state = "leader"
		} else if p.Stopped {
			state = "stopped"
		}
		if p.FailingChecks != "" {
			state += " (unhealthy)"
		}
		if p.Reachable {
			lag = strconv.FormatUint(p.Lag, 10)
		}
		rows = append(rows, []string{p.NodeID, p.Address, state, strconv.FormatBool(p.Voter), strconv.FormatBool(p.Reachable), lag, p.Version, strconv.Itoa(p.FeatureLevel)})
	}
	return in.show(answer, func() error {
		return in.printTable([]string{"Node", "Address", "State", "Voter", "Reachable", "Lag", "Version", "Level"}, rows)
	})
}

func removePeerCommand() command {
	return command{
		name:      "operator raft remove-peer",
		arguments: "NODE_ID",
		synopsis:  "Remove a member from the cluster",
		details:   "If the member is running, it stops. A removal is refused if the reachable members\nthat remain would have no quorum.",
		example:   "authd operator raft remove-peer n3",
		remote:    true,
		setup: plain(func(in *invocation) error {
			id := in.args[0]
			_, peers, err := in.peers()
			if err != nil {
				return err
			}
			if _, err := in.client.Put(in.ctx, raftPath+"remove-peer", record("server_id", id)); err != nil {
				return err
			}
			// The API, like Vault's, reports success for an unknown id, which would hide a typo.
			// It answers the same for a node that dead_server_timeout removed, and bars that node.
			if !slices.ContainsFunc(peers, func(p api.RaftServer) bool { return p.NodeID == id }) {
				in.warn(fmt.Sprintf("%q is not a member; if dead_server_timeout removed it, it can now rejoin only with an empty data_dir", id))
				return nil
			}
			return in.succeed("Removed the member %s", id)
		}),
	}
}
