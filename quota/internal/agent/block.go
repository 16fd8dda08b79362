package agent

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// onBlock stops admitting the keys from what this node holds. The next request for a shared bucket goes to the
// ledger, which refuses it.
func (a *Agent) onBlock(m *wire.Message) {
	for _, item := range m.Items {
		if d := a.quotas.ByID(item.Quota); d != nil && d.Measure != quota.Slots && d.Consistency == quota.Node {
			ks := a.openKey(d, item.Key)
			a.openNodeBucket(ks)
			ks.nodeBucket.read(a.now)
			ks.nodeBucket.state.BlockedUntil = a.now.Add(m.Span)
		} else if ks := a.findKey(item.Ref); ks != nil {
			a.returnGrant(ks)
		}
	}
	a.send(wire.Message{Kind: wire.Report, ID: m.ID})
}
