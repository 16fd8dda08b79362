package api

import (
	"cmp"
	"maps"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota"
)

const (
	defaultUsageKeys = 20
	maxUsageKeys     = 1000
)

func quotaRoutes() []route {
	var all []route
	for _, k := range collections() {
		if !policy.IsQuota(k[0].Kind) {
			continue
		}
		path := sys + k[0].Path + "/{name}/"
		all = append(all, route{
			method: http.MethodGet, path: path + "usage", summary: "Show the usage of one " + k.noun(),
			policy: policy.ReadOnly, scope: scopeObject, delegable: true, handle: k.usage, query: []string{"key", "search", "limit", "after", "period"},
			id: "read" + k.typeName() + "Usage", response: dataOf[Usage](), versioned: true,
		}, route{
			method: http.MethodPut, path: path + "reset", summary: "Refill and unblock one " + k.noun(),
			policy: policy.QuotaAdmin, scope: scopeObject, delegable: true, handle: k.reset, body: bodyOf[resetRequest](),
			id: "reset" + k.typeName(), response: noContent, dryRun: dryRunRefused, versioned: true,
		})
		if k[0].Kind == policy.KindRateLimit {
			all = append(all, reportRoute(k))
		}
	}
	return append(all, blockRoute())
}

// Usage is the data of a quota's usage route.
type Usage struct {
	Name string `json:"name"`
	Type string `json:"type"`
	PeriodInfo
	// Tracked and Blocked count all of the quota's keys, not only those listed.
	Tracked int        `json:"tracked_keys"`
	Blocked int        `json:"blocked_keys"`
	Keys    []KeyUsage `json:"keys"`
	// Truncated says that there are more keys than Keys lists. In a walk, Next is then the cursor for the rest.
	Truncated bool   `json:"truncated"`
	Next      string `json:"next,omitempty"`
}

// KeyUsage is the state of the bucket with one key. Durations are seconds, and amounts are in the unit of the quota's count.
type KeyUsage struct {
	Key        string  `json:"key"`
	Limit      float64 `json:"limit"`
	Remaining  float64 `json:"remaining"`
	Reset      float64 `json:"reset"`
	Blocked    bool    `json:"blocked"`
	BlockedFor float64 `json:"blocked_for"`
	// Refused is how often the key was refused in the last hour or, under a shadow quota, would have been.
	Refused uint64 `json:"refused"`
	// Override is set if the bucket has one.
	Override *ShownOverride `json:"override,omitempty"`
	Used     float64        `json:"used"`
	// Queued is the requests that wait for the key's slots. Only a concurrency quota has it.
	Queued *int64 `json:"queued,omitzero"`
	// Exhausted says that the bucket has no room for a request now, because it is empty or blocked.
	Exhausted bool `json:"exhausted,omitzero"`
	// RetryAfter is the time until an exhausted bucket has room. It is zero if time alone does not bring that.
	RetryAfter float64 `json:"retry_after,omitzero"`
}

// findQuota returns the quota that the call is about. Its definition is nil for
// a lease count, which the limiter does not keep.
func (k collection) findQuota(c *call) (policy.Object, *quota.Definition, error) {
	view, err := c.view()
	if err != nil {
		return nil, nil, err
	}
	if err := k.checkVersion(c, view.State); err != nil {
		return nil, nil, err
	}
	record, err := k.visible(c, view.State)
	if err != nil {
		return nil, nil, err
	}
	if c.route.changes() {
		if err := c.checkReach(view.State, record.Object); err != nil {
			return nil, nil, err
		}
	}
	c.showVersion(record)
	return record.Object, view.Definition(policy.RefOf(record.Object)), nil
}

// keysOf parses the bucket key that a request names. If it names none, keysOf returns
// nil, which means every bucket. An empty key is an error, so it never means that by accident.
func (c *call) keysOf(d *quota.Definition, key *string) ([]quota.Key, error) {
	switch {
	case key == nil:
		return nil, nil
	case *key == "":
		return nil, invalidf("key: cannot be empty; leave it out to mean every key")
	case d.SecretKeys:
		return c.parseSecretKey(d, *key)
	default:
		return parseShownKey(d, *key), nil
	}
}

type usageQuery struct {
	Key   *string `json:"key"`
	Limit uint32  `json:"limit"`
	// After is empty, and not nil, at the start of a walk.
	After  *string `json:"after"`
	Period *string `json:"period"`
	Search string  `json:"search"`
}

func (k collection) usage(c *call) (*reply, error) {
	in, err := query[usageQuery](c)
	if err != nil {
		return nil, err
	}
	object, definition, err := k.findQuota(c)
	if err != nil {
		return nil, err
	}
	answer := Usage{Name: object.ObjectName(), Type: k[0].Type, Keys: []KeyUsage{}}
	if in.After != nil || in.Period != nil {
		if in.Search != "" {
			return nil, invalidf("search: cannot be used with after or period")
		}
		if err := cmp.Or(checkPeriodGiven(in.Period), checkStored(definition, "after and period")); err != nil {
			return nil, err
		}
		return c.storedUsage(definition, in, answer)
	}
	if q, ok := object.(*policy.LeaseCount); ok {
		maxLeases := float64(q.MaxLeases)
		live := float64(c.cachedView.State.LeaseCounts(wallclock.Now())[q.Name])
		answer.Tracked = 1
		answer.Keys = []KeyUsage{{Key: quota.Key{}.String(), Limit: maxLeases, Used: live, Remaining: maxLeases - live}}
		return data(c, answer)
	}
	return c.liveUsage(definition, in, answer)
}

// liveUsage asks the leader for the keys that a call names, or else for the blocked and the busiest.
func (c *call) liveUsage(definition *quota.Definition, in usageQuery, answer Usage) (*reply, error) {
	limit := int(min(cmp.Or(in.Limit, defaultUsageKeys), maxUsageKeys))
	if in.Search != "" {
		return c.searchUsage(definition, in, limit, answer)
	}
	keys, err := c.keysOf(definition, in.Key)
	if err != nil {
		return nil, err
	}
	usage, err := c.server.config.Limiter.Usage(c.ctx, definition, keys, limit)
	if err != nil {
		return nil, err
	}
	recent := c.gatherActivity(definition)
	answer.Truncated = keys == nil && usage.Tracked+len(keysWithoutRow(slices.Collect(maps.Keys(recent)), usage.Keys)) > limit
	usage.Keys, err = c.withActiveKeys(definition, usage.Keys, recent, keys, limit)
	if err != nil {
		return nil, err
	}
	if definition.Consistency == quota.Node {
		c.warnings = append(c.warnings, "each node counts this quota by itself, and each key shows the node that has least left")
	}
	if keys != nil && len(usage.Keys) == 0 {
		usage.Keys = append(usage.Keys, untrackedUsage(definition, keys[len(keys)-1]))
	}
	answer.Tracked = usage.Tracked
	answer.Blocked = usage.Blocked
	answer.Keys, err = c.showLiveRows(definition, usage.Keys, recent, 0)
	if err != nil {
		return nil, err
	}
	answer.PeriodInfo = describePeriod(definition, c.server.config.Limiter.CurrentPeriod(definition), false)
	return data(c, answer)
}

// showLiveRows never returns nil without an error. routeCost is as for noteWait.
func (c *call) showLiveRows(d *quota.Definition, rows []limiter.KeyUsage, recent activity, routeCost int64) ([]KeyUsage, error) {
	all := []KeyUsage{}
	for _, u := range rows {
		name, err := c.wholeName(d, u.Key)
		if err != nil {
			return nil, err
		}
		row := billing.Row{Key: u.Key, Name: name, Used: u.Limit - u.Remaining, Limit: u.Limit, Reset: u.Reset, BlockedFor: u.BlockedFor}
		shown := c.showRow(d, row)
		shown.Refused = recent[u.Key].Refused
		shown.Override = overrideOf(d, u.Key)
		if d.Measure == quota.Slots {
			shown.Queued = &u.Queued
		}
		shown.noteWait(d, row, routeCost)
		all = append(all, shown)
	}
	return all, nil
}

// untrackedUsage is the state of a key that the limiter does not track.
func untrackedUsage(d *quota.Definition, key quota.Key) limiter.KeyUsage {
	limit := d.AllowanceFor(key).Burst
	if d.Measure == quota.Slots {
		limit = int64(d.MaxFor(key))
	}
	return limiter.KeyUsage{Key: key, Limit: limit, Remaining: limit}
}

// seconds rounds up to the millisecond.
func seconds(d time.Duration) float64 { return math.Ceil(float64(d)/float64(time.Millisecond)) / 1000 }

type resetRequest struct {
	Key *string `json:"key"`
}

func (k collection) reset(c *call) (*reply, error) {
	in, err := input[resetRequest](c)
	if err != nil {
		return nil, err
	}
	_, definition, err := k.findQuota(c)
	if err != nil {
		return nil, err
	}
	if definition == nil {
		return nil, invalidf("a lease count is the number of live keys, so it cannot be reset; revoke some keys")
	}
	keys, err := c.keysOf(definition, in.Key)
	if err != nil {
		return nil, err
	}
	return nil, c.server.config.Limiter.Reset(c.ctx, definition, keys)
}
