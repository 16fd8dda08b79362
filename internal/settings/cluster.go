package settings

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"time"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/timescale"
)

// Cluster says how a node finds and trusts its peers.
type Cluster struct {
	Address string `json:"address" authd:"required"`
	// Advertise is what peers dial, if that is not Address.
	Advertise string        `json:"advertise,omitzero"`
	Key       schema.Secret `json:"key" authd:"required"`
	// PreviousKeys are former cluster keys that are still accepted, so that Key can be rotated one node at a time.
	PreviousKeys    []schema.Secret `json:"previous_keys,omitzero"`
	Peers           []string        `json:"peers,omitzero"`
	BootstrapExpect uint8           `json:"bootstrap_expect,omitzero"`
	NonVoter        bool            `json:"non_voter,omitzero"`
	// DeadServerTimeout is how long a member may be silent before it is removed. Zero means the defaults.
	DeadServerTimeout schema.Duration `json:"dead_server_timeout,omitzero"`
	// StartWithoutQuorum lets a node that finds no leader serve from the policy that it last applied.
	StartWithoutQuorum bool `json:"start_without_quorum,omitzero"`
	// PerformanceMultiplier stretches the timeouts of Raft and of the link to the ledger. Zero means 1.
	PerformanceMultiplier uint8 `json:"performance_multiplier,omitzero"`
}

func (c *Cluster) validate() error {
	if c == nil {
		return nil
	}
	for i, peer := range c.Peers {
		if err := validateHostPort(peer); err != nil {
			return schema.WithinItem("peers", i, err)
		}
	}
	for i, key := range c.PreviousKeys {
		if err := validateClusterKey(key); err != nil {
			return schema.WithinItem("previous_keys", i, err)
		}
	}
	if c.PerformanceMultiplier > timescale.Max {
		return schema.Errorf("performance_multiplier", "must be from 1 to %d", timescale.Max)
	}
	if timeout := c.DeadServerTimeout.Or(time.Second); timeout < time.Second {
		return schema.Errorf("dead_server_timeout", "must be at least 1s, not %s", timeout)
	}
	if c.NonVoter && c.BootstrapExpect > 0 {
		// A non-voter takes no part in bootstrapping. Ignore the setting instead of refusing it, since all the nodes
		// often share one file.
		c.BootstrapExpect = 0
	}
	if c.BootstrapExpect > 1 && len(c.Peers) == 0 {
		return schema.Errorf("peers", "list the peers among which to find the %d nodes of bootstrap_expect", c.BootstrapExpect)
	}
	return cmp.Or(
		schema.Within("address", validateHostPort(c.Address)),
		schema.Within("key", validateClusterKey(c.Key)),
		c.validateDialable(),
	)
}

// Multiplier returns the performance multiplier. A node with no cluster block has the default.
func (c *Cluster) Multiplier() timescale.Multiplier {
	if c == nil {
		return 1
	}
	return timescale.Multiplier(c.PerformanceMultiplier)
}

func (c *Cluster) validateDialable() error {
	field := "address"
	address := c.Address
	if c.Advertise != "" {
		field = "advertise"
		address = c.Advertise
	}
	if err := validateHostPort(address); err != nil {
		return schema.Within(field, err)
	}
	host, _, _ := net.SplitHostPort(address)
	if ip, _ := netip.ParseAddr(host); host == "" || ip.IsUnspecified() {
		return schema.Errorf(field, "peers cannot dial %q; set advertise to an address at which they reach this node", address)
	}
	return nil
}

func validateClusterKey(key schema.Secret) error {
	const minLength = 32
	if utf8.RuneCountInString(string(key)) < minLength {
		return errors.New("a cluster key needs 32 characters or more; `authd operator keygen` makes one")
	}
	return nil
}
