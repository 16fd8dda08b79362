package settings

import (
	"cmp"
	"errors"
	"slices"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Replication makes the node's cluster a primary or a secondary.
type Replication struct {
	// Name is this cluster's.
	Name string        `json:"name" authd:"required"`
	Key  schema.Secret `json:"key" authd:"required"`
	// PreviousKeys are former replication keys that are still accepted, so that Key can be rotated one node at a time.
	PreviousKeys []schema.Secret `json:"previous_keys,omitzero"`
	// Primary has the peer addresses of the primary's nodes. It is left out on the primary.
	Primary []string `json:"primary,omitzero"`
}

// maxPrimaryAddresses bounds the calls of one heartbeat, which goes to every address.
const maxPrimaryAddresses = 32

// Follows reports whether the node looks for a primary. r may be nil.
func (r *Replication) Follows() bool { return r != nil && len(r.Primary) > 0 }

func (r *Replication) validate(cluster *Cluster) error {
	if r == nil {
		return nil
	}
	switch {
	case r.Primary != nil && len(r.Primary) == 0:
		// An empty list, as from a failed lookup, must not make a second primary.
		return schema.Errorf("primary", "list the peer addresses of the primary; on the primary itself, leave this out")
	case len(r.Primary) > maxPrimaryAddresses:
		return schema.Errorf("primary", "cannot have more than %d addresses", maxPrimaryAddresses)
	}
	for i, address := range r.Primary {
		if err := validateHostPort(address); err != nil {
			return schema.WithinItem("primary", i, err)
		}
	}
	for i, key := range r.PreviousKeys {
		if err := validateReplicationKey(key, cluster); err != nil {
			return schema.WithinItem("previous_keys", i, err)
		}
	}
	return cmp.Or(schema.Within("name", policy.ValidateName(r.Name)), schema.Within("key", validateReplicationKey(r.Key, cluster)))
}

func validateReplicationKey(key schema.Secret, cluster *Cluster) error {
	const minLength = 32
	switch {
	case utf8.RuneCountInString(string(key)) < minLength:
		return errors.New("a replication key needs 32 characters or more; `authd operator keygen` makes one")
	case cluster != nil && (key == cluster.Key || slices.Contains(cluster.PreviousKeys, key)):
		return errors.New("a replication key must differ from the cluster key, or other clusters could join this one; `authd operator keygen` makes one")
	}
	return nil
}
