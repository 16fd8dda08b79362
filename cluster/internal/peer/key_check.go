package peer

import (
	"context"
	"crypto/tls"
	"strings"
)

// CheckKeys returns nil if the node at address shares one of the cluster keys, and
// ErrWrongKey if it shares none. It sends no hello, and needs no Network.
func CheckKeys(ctx context.Context, nodeID string, keys []string, address string) error {
	ring, err := newKeyring(nodeID, keys, clusterKeys)
	if err != nil {
		return err
	}
	conn, err := (&tls.Dialer{Config: ring.client}).DialContext(ctx, "tcp", address)
	if err == nil {
		_ = conn.Close() // the handshake was the answer
	} else if strings.HasSuffix(err.Error(), "tls: no application protocol") {
		return ErrWrongKey
	}
	return err
}
