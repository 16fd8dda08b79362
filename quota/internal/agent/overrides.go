package agent

import (
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// setOverrides moves a quota to a definition that differs only in its overrides. It touches only the keys
// whose overrides differ. The rules of the others hold no overrides, and so stay true.
func (a *Agent) setOverrides(qs *quotaState, d *quota.Definition) {
	old := qs.Definition
	a.resets.RecordRewrite(old, d, a.quotas, a.now)
	qs.Rule = bucket.NewLocalRule(d, &a.clockAhead)
	for key := range override.Changed(old.Overrides, d.Overrides) {
		if ks := a.findKey(bucket.Ref{Quota: d.ID, Key: key}); ks != nil {
			a.rewriteKey(ks, qs.Rule, a.now)
		}
	}
}

// currentRevision returns the version of the limit that this node has for a charge's key.
func (a *Agent) currentRevision(charge *quota.Charge) uint64 {
	return bucket.RevisionOf(a.currentDefinition(charge.Quota), charge.Key)
}

// revisionPaid returns the version of the limit under which r was paid.
func revisionPaid(r *quota.Reservation) uint64 { return bucket.RevisionOf(r.Quota, r.Key) }
