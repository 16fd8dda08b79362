package peer

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The Replication service connects nodes of different clusters. It has keys of its own, and the key of a connection
// decides what the connection may be used for: a replication key opens no other service, and a cluster key not this one.

var replicationKeys = keyPurpose{name: "replication", protocol: "authd-replication-key/", info: "authd replication certificate 1"}

// ErrWrongReplicationKey means that two clusters have no replication key in common.
var ErrWrongReplicationKey = errors.New("the two clusters do not share a replication key: compare replication.key, and check that both have a replication block and a release that knows it")

func offersReplicationKey(protocols []string) bool {
	return slices.ContainsFunc(protocols, func(protocol string) bool { return strings.HasPrefix(protocol, replicationKeys.protocol) })
}

// keysFor returns the keyring of a service, and the error for a peer that has none of its keys.
// The keyring is nil if this node has no key for the service.
func (n *Network) keysFor(service Service) (_ *keyring, wrongKey error) {
	if service == Replication {
		return n.replicationKeys, ErrWrongReplicationKey
	}
	return n.keys, ErrWrongKey
}

// serverFor picks the TLS configuration for a caller. With a refusal, it is one that fails the handshake.
func (n *Network) serverFor(offered []string) (config *tls.Config, isReplicationKey bool, refusal error) {
	keys := n.keys
	wrongKey := ErrWrongKey
	if offersReplicationKey(offered) {
		wrongKey = ErrWrongReplicationKey
		keys = cmp.Or(n.replicationKeys, n.keys)
	}
	config, shared := keys.serverFor(offered)
	if !shared {
		refusal = fmt.Errorf("caller %q: %w", claimedCaller(offered), wrongKey)
	}
	return config, keys == n.replicationKeys, refusal
}

// checkKeyUse refuses a service that the connection's key does not open.
func checkKeyUse(service Service, isReplicationKey bool) error {
	if (service == Replication) != isReplicationKey {
		return fmt.Errorf("the caller's key is not one for the service %.40q", service)
	}
	return nil
}
