package cluster

import (
	"errors"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/store"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/health"
)

// encryptionRetryDelay is the wait after a rewrite has failed, as on a full disk. Each attempt holds up Raft.
const encryptionRetryDelay = 30 * time.Second

// encryptWhenUpgraded waits until no member can go back to the first release, which
// cannot read encrypted data. It then lets the store encrypt, now or at a later start.
func (n *Node) encryptWhenUpgraded() {
	check := n.config.Health.Register("encryption", health.Warning)
	if n.config.Encryption.Postponed() {
		check.Set("the data directory and backups are still in clear: encryption starts once every member is upgraded and the cluster is at feature level 2")
	}
	for ctxtime.Sleep(n.running, levelPollInterval) {
		if n.level() == feature.First {
			continue
		}
		err := n.store.AllowEncryption()
		if err == nil {
			check.Set("")
			return
		}
		if !errors.Is(err, store.ErrBusy) {
			check.Set("the data directory is not yet encrypted: " + err.Error())
			ctxtime.Sleep(n.running, encryptionRetryDelay)
		}
	}
}
