package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/peer"
)

const keyCheckTimeout = 2 * time.Second

// CheckKey returns an error if some of the configured peers refuse the cluster key
// and none accepts it. It needs neither the peer port nor the data directory.
func CheckKey(ctx context.Context, config Config) error {
	ctx, cancel := context.WithTimeout(ctx, keyCheckTimeout)
	defer cancel()
	keys := append([]string{config.Key}, config.PreviousKeys...)
	others := slices.DeleteFunc(slices.Clone(config.Peers), func(address string) bool {
		return address == config.Address || address == config.Advertise
	})
	answers := concurrently(others, func(address string) error {
		err := peer.CheckKeys(ctx, config.NodeID, keys, address)
		if err == nil {
			cancel()
		}
		return err
	})
	refused := slices.IndexFunc(answers, func(err error) bool { return errors.Is(err, peer.ErrWrongKey) })
	if refused < 0 || slices.Contains(answers, nil) {
		return nil
	}
	return fmt.Errorf("cluster.key: no peer accepts it; peer %s: %w", others[refused], answers[refused])
}
