package proxy

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/proxy/internal/llm"
	"github.com/authd-proxy/authd/quota"
)

const (
	// maxUsageReads bounds the requests for which one node asks the leader at once, since no quota limits them.
	maxUsageReads = 64
	// usageTimeout bounds one such request, with its wait for a turn.
	usageTimeout = 3 * time.Second
)

// usageReader is a Limiter that can read a bucket without charging it.
type usageReader interface {
	Used(context.Context, *quota.Definition, quota.Key) (used int64, reset time.Duration, err error)
}

// ownQuota is one item of the answer of the action "usage".
type ownQuota struct {
	Name      string  `json:"name"`
	Limit     float64 `json:"limit"`
	Used      float64 `json:"used"`
	Remaining float64 `json:"remaining"`
	// Reset is the seconds until the bucket is full. It is zero if it is full, or never resets.
	Reset int64  `json:"reset"`
	Unit  string `json:"unit"`
	// Unlimited says that an override has lifted the limit.
	Unlimited bool `json:"unlimited,omitempty"`
}

// showUsage answers with the caller's own quotas.
func (d *decision) showUsage() *refusal {
	quotas := []ownQuota{}
	if !d.isDryRun() {
		var read bool
		quotas, read = d.readUsage(d.ownCharges())
		if !read {
			return d.newRuleAnswer(*unavailable(traffic.NoDecision, "the usage cannot be read at the moment"))
		}
	}
	body, _ := json.Marshal(map[string][]ownQuota{"quotas": quotas}) // every amount is finite
	return d.newRuleAnswer(refusal{
		status: http.StatusOK, ending: traffic.RuleAnswered, free: true,
		page: &page{jsonType[0], string(body) + "\n"}, header: http.Header{"Cache-Control": {noStore[0]}},
	})
}

// ownCharges returns the buckets that the caller may see, by the quotas' names.
func (d *decision) ownCharges() []quota.Charge {
	if d.Model == "" {
		// The caller may ask about the quotas of one model.
		model := d.Request.URL.Query().Get("model")
		d.Model = model[:min(len(model), llm.MaxModelSize)]
	}
	charges := d.tables.view.Quotas.ResolveAnywhere(d.describeForQuotas(false))
	charges = slices.DeleteFunc(charges, func(c quota.Charge) bool {
		traits := measure.Of(c.Quota.Measure)
		return traits.Count == "" || traits.Unlisted || traits.BeforeIdentity || c.Quota.Shadow || d.lacksKeyPart(c.Quota) || !d.ownsBucket(&c)
	})
	slices.SortFunc(charges, func(a, b quota.Charge) int { return strings.Compare(a.Quota.Name, b.Quota.Name) })
	return charges
}

// ownsBucket reports whether a bucket counts the requests of only this caller, or of its tenant.
func (d *decision) ownsBucket(c *quota.Charge) bool {
	q := c.Quota
	switch {
	case q.Selector.User != "":
		return true
	case c.Key == quota.Key{}:
		return q.Selector.Namespace != "" && q.Selector.Namespace == d.Namespace
	case q.GroupBy == quota.ByNamespace:
		return d.tellsCallerApart(keypart.Traits{Kind: keypart.Namespace})
	case q.GroupBy == quota.ByHeader:
		return d.tellsCallerApart(keypart.Traits{Kind: keypart.Header, Secret: q.SecretKeys})
	case q.GroupBy == quota.ByParts:
		return slices.ContainsFunc(q.KeyParts, func(part keypart.Part) bool { return d.tellsCallerApart(part.Traits) })
	}
	return true
}

// tellsCallerApart reports whether a part of a bucket key sets this caller, or its tenant, apart from others.
func (d *decision) tellsCallerApart(part keypart.Traits) bool {
	switch part.Kind {
	case keypart.Address, keypart.EntityThenAddress, keypart.Claim, keypart.Credential:
		return true
	case keypart.EntityThenNothing:
		return d.Caller != nil
	case keypart.Namespace:
		// The callers of the root namespace are no tenant.
		return d.Namespace != ""
	case keypart.Header, keypart.Query, keypart.Cookie:
		// A known caller could send the value of another. For an anonymous one, the value is who it is.
		return part.Secret || d.Caller == nil
	default:
		return false
	}
}

// lacksKeyPart is true of a quota whose bucket for this request would be that of the usage route, or of no model.
func (d *decision) lacksKeyPart(q *quota.Definition) bool {
	return slices.ContainsFunc(q.KeyParts, func(part keypart.Part) bool {
		return part.Kind == keypart.Route || (part.Kind == keypart.Model && d.Model == "")
	})
}

func (d *decision) readUsage(charges []quota.Charge) (quotas []ownQuota, read bool) {
	reader, ok := d.proxy.config.Limiter.(usageReader)
	ctx, cancel := context.WithTimeout(d.Request.Context(), usageTimeout)
	defer cancel()
	if !ok || d.proxy.usageReads.Acquire(ctx, 1) != nil {
		return nil, false
	}
	defer d.proxy.usageReads.Release(1)
	quotas = make([]ownQuota, len(charges))
	for i, c := range charges {
		used, reset, err := reader.Used(ctx, c.Quota, c.Key)
		if err != nil {
			return nil, false
		}
		traits := measure.Of(c.Quota.Measure)
		limit := c.Quota.AllowanceFor(c.Key).Burst
		quotas[i] = ownQuota{
			Name: c.Quota.Name, Unit: traits.Count, Unlimited: limit == override.UnlimitedTokens,
			Limit: traits.Amount(limit), Used: traits.Amount(used), Remaining: traits.Amount(max(0, limit-used)),
		}
		if c.Quota.Period != quota.Total {
			quotas[i].Reset = wholeSeconds(reset)
		}
	}
	return quotas, true
}
