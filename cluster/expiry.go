package cluster

import (
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// expiryInterval is how often the leader looks for deadlines that have passed. Those of one interval share a
// revision, so a list with thousands of deadlines makes few writes.
const expiryInterval = 250 * time.Millisecond

// deleteExpired deletes the quotas and list entries whose deadlines have passed, while this node leads.
func (n *Node) deleteExpired() {
	ctx := policy.WithOrigin(n.running, policy.Origin{Message: "expired"})
	for ctxtime.Sleep(n.running, expiryInterval) {
		// A node that is not ready, or not yet established as the leader, may not have checked its clock.
		if _, err := n.ownLeadership(); err != nil || !n.isReady() {
			continue
		}
		// A secondary leaves this to its primary, for as long as that answers.
		if n.replication().Secondary && (!n.link.isCutOff() || n.link.lastContact().at.IsZero()) {
			continue
		}
		now := wallclock.Now().UTC()
		if next, found := policy.NextExpiry(n.View().State); !found || now.Before(next) {
			continue
		}
		if result, err := n.writeHere(ctx, policy.Command{Expire: now}); err != nil {
			n.logger.Debug("could not delete what has expired; trying again", "error", err)
		} else if result.Err != nil {
			n.logger.Error("could not delete what has expired", "error", result.Err)
		}
	}
}
