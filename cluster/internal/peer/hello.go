package peer

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/authd-proxy/authd/internal/feature"
)

// protocolVersion changes only when nodes of two releases cannot talk.
const protocolVersion = 1

// Service names what a connection is for. All share one port.
type Service string

// Discovery is open to nodes that are in no cluster yet. The other services
// are only for members of this node's cluster.
const (
	Discovery Service = "discovery"
	Raft      Service = "raft"
	Control   Service = "control"
	Ledger    Service = "ledger"
	// Replication is for the nodes of other clusters: see replication.go.
	Replication Service = "replication"
)

// Identity is what a node says about itself on every connection.
type Identity struct {
	NodeID     string `json:"node_id"`
	ClusterID  string `json:"cluster_id"` // empty until it bootstraps or joins one
	Address    string `json:"address"`
	APIAddress string `json:"api_address"`
	// Version is the node's release, and Level the feature level that it understands.
	// The first release sends neither, and ignores both.
	Version string        `json:"version,omitzero" level:"2"`
	Level   feature.Level `json:"level,omitzero" level:"2"`
	// BootstrapExpect is the node's setting of that name.
	BootstrapExpect int `json:"bootstrap_expect,omitzero" level:"2"`
}

// ErrOtherCluster means that a node has the cluster key but another cluster's data.
var ErrOtherCluster = errors.New("the two nodes belong to different clusters")

// hello is the first message each way, once TLS is up.
type hello struct {
	Version int      `json:"version"`
	From    Identity `json:"from"`
	To      string   `json:"to,omitempty"` // the node that the dialer expects, if it knows
	Service Service  `json:"service,omitempty"`
}

// checkHellos decides whether a connection may go on. Both ends run it on the
// same two messages, so both can log the same reason.
func checkHellos(dialer, listener hello) error {
	from := dialer.From
	to := listener.From
	switch {
	case dialer.Version != listener.Version:
		return fmt.Errorf("node %q speaks peer protocol %d and node %q speaks %d: upgrade the older one",
			from.NodeID, dialer.Version, to.NodeID, listener.Version)
	case dialer.Service == Replication:
	case from.ClusterID != "" && to.ClusterID != "" && from.ClusterID != to.ClusterID:
		return fmt.Errorf("%w: %q is in %s and %q in %s; a node joins another cluster only with an empty data_dir",
			ErrOtherCluster, from.NodeID, from.ClusterID, to.NodeID, to.ClusterID)
	case dialer.To != "" && dialer.To != to.NodeID:
		return fmt.Errorf("node %q dialed %q but reached %q", from.NodeID, dialer.To, to.NodeID)
	case dialer.Service != Discovery && (from.ClusterID == "" || to.ClusterID == ""):
		// A wiped node has forgotten its votes and its log. It must stay
		// out of Raft until the leader has made it a non-voter.
		return errNotJoined
	}
	return nil
}

var errNotJoined = errors.New("the node has not joined the cluster yet")

func writeHello(w io.Writer, h hello) error {
	body, err := json.Marshal(h)
	if err != nil {
		return err
	}
	if len(body) > math.MaxUint16 {
		return errors.New("the node's id and addresses are too long")
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...))
	return err
}

func readHello(r io.Reader) (hello, error) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return hello{}, err
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return hello{}, err
	}
	var h hello
	err := json.Unmarshal(body, &h)
	return h, err
}
