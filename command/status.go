package command

import (
	"errors"
	"net/url"
	"slices"
	"strconv"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
)

func statusCommand() command {
	return command{
		name:     "status",
		synopsis: "Show one node's health, role and leader",
		details:  "No token is needed. The exit code is 2 if the node cannot serve. A node that has\nlost its quorum still serves in degraded mode, and is shown with a warning.",
		example:  "authd status -address=http://10.0.0.2:8200",
		remote:   true,
		setup:    plain(status),
	}
}

func status(in *invocation) error {
	answer, err := in.client.Get(in.ctx, "sys/health", url.Values{"sealedcode": {"200"}, "uninitcode": {"200"}})
	if err != nil {
		return err
	}
	health, err := client.Decode[api.Health](answer)
	if err != nil {
		return err
	}
	leader, err := in.client.Get(in.ctx, "sys/leader", nil)
	if err != nil {
		return err
	}
	for _, f := range leader.Body.Fields {
		answer.Body = answer.Body.With(f.Name, f.Value)
	}
	answer.Data = answer.Body
	err = in.show(answer, func() error {
		return in.printTable([]string{"Key", "Value"}, [][]string{
			{"Node", health.NodeID},
			{"Role", health.Role},
			{"Serving", yesNo(!health.Sealed)},
			{"Quorum", yesNo(health.HasQuorum)},
			{"Mode", in.describeMode(health)},
			{"Leader", answer.Text("leader_id")},
			{"Leader address", answer.Text("leader_address")},
			{"Term", answer.Text("term")},
			{"Committed index", answer.Text("raft_committed_index")},
			{"Applied index", answer.Text("raft_applied_index")},
			{"Cluster ID", health.ClusterID},
			{"Version", health.AuthdVersion},
			{"Feature level", answer.Text("feature_level")},
			{"Cluster's feature level", answer.Text("cluster_feature_level")},
		})
	})
	if err == nil && health.Sealed {
		return serverError{errors.New("the node cannot serve")}
	}
	return err
}

func (in *invocation) describeMode(health api.Health) string {
	if !health.OnShare {
		return "normal"
	}
	return "degraded (leader unreachable; enforcing 1/" + in.memberCount() + " of each limit)"
}

// memberCount returns the number of members that have not stopped, or "N" if it cannot be read. Listing
// the members needs a token, which status does not require.
func (in *invocation) memberCount() string {
	if in.shared.server.Token == "" {
		return "N"
	}
	_, peers, err := in.peers()
	if err != nil {
		return "N"
	}
	return strconv.Itoa(len(slices.DeleteFunc(peers, func(p api.RaftServer) bool { return p.Stopped })))
}

func yesNo(yes bool) string {
	if yes {
		return "yes"
	}
	return "no"
}
