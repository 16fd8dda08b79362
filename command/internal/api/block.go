package api

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// maxBlock is the longest block_interval too.
const maxBlock = 366 * 24 * time.Hour

func blockRoute() route {
	k := collection{policy.KindRateLimit.Info()}
	return route{
		method: http.MethodPut, path: sys + k[0].Path + "/{name}/block", summary: "Block one bucket key of a " + k.noun(),
		policy: policy.QuotaAdmin, scope: scopeObject, delegable: true, handle: k.block, body: bodyOf[blockRequest](),
		id: "block" + k.typeName() + "Key", response: noContentOrWarnings, dryRun: dryRunRefused, versioned: true,
	}
}

type blockRequest struct {
	Key string `json:"key" authd:"required"`
	// For defaults to the quota's block_interval.
	For *schema.Duration `json:"for"`
}

func (in blockRequest) span(d *quota.Definition) (time.Duration, error) {
	switch {
	case in.For == nil && d.BlockInterval == 0:
		return 0, invalidf("for: the quota has no block_interval, so say how long the block lasts, as in 10m")
	case in.For == nil:
		return d.BlockInterval, nil
	case time.Duration(*in.For) < time.Millisecond || time.Duration(*in.For) > maxBlock:
		return 0, invalidf("for: must be between 1ms and a year; to end a block, use reset")
	}
	return time.Duration(*in.For), nil
}

func (k collection) block(c *call) (*reply, error) {
	in, err := input[blockRequest](c)
	if err != nil {
		return nil, err
	}
	_, definition, err := k.findQuota(c)
	if err != nil {
		return nil, err
	}
	keys, keyErr := c.keysToBlock(definition, in.Key)
	span, spanErr := in.span(definition)
	levelErr := feature.Check(feature.Need{Level: 2, Feature: "a block by hand"}, policy.LevelOf(c.cachedView.State))
	if err := cmp.Or(keyErr, spanErr, invalid(levelErr)); err != nil {
		return nil, err
	}
	if err := c.server.config.Limiter.Block(c.ctx, definition, keys, span); err != nil {
		return nil, err
	}
	c.warnOfIdleBlock(definition, in.Key)
	if len(c.warnings) == 0 {
		return nil, nil
	}
	return data[*struct{}](c, nil)
}

// keysToBlock is keysOf without the keys that no request can have. A block of one would seem to work, and stop nobody.
func (c *call) keysToBlock(d *quota.Definition, text string) ([]quota.Key, error) {
	if text == "" {
		return nil, invalidf("key: cannot be empty")
	}
	keys, err := c.keysOf(d, &text)
	if err != nil {
		return nil, err
	}
	// The first key takes text as a name. Any other takes it as an address, a hash or the shared bucket.
	last := keys[len(keys)-1:]
	_, addressErr := netip.ParseAddr(text)
	network, networkErr := netip.ParsePrefix(text)
	isAddress := addressErr == nil || networkErr == nil
	hasSharedBucket := d.GroupBy == quota.ByNothing || d.GroupBy == quota.ByEntityThenNothing
	switch _, isHash := parseHash(text); {
	case d.GroupBy == quota.ByParts && !isHash:
		return c.keysOfParts(d, text)
	case d.GroupBy == quota.ByGivenKey && (isAddress || last[0] == quota.Key{}):
		return keys[:1], nil
	case d.GroupBy == quota.ByNothing && last[0] != (quota.Key{}):
		return nil, invalidf(`key: all the requests of this quota share one bucket, whose key is "*"`)
	case d.GroupBy == quota.ByAddress && !isAddress:
		return nil, invalidf("key: this quota counts each address apart, and %.80q is not an address", text)
	case isAddress && (d.GroupBy == quota.ByHeader || d.GroupBy == quota.ByClaim):
		// A value may be an address, and a request without the value is keyed by its own.
		return keys, nil
	case networkErr == nil && !network.IsSingleIP() && network.Masked().String() != last[0].String():
		return nil, invalidf("key: %s is not one bucket of this quota; to ban a network, put it in a list that a rule denies", network)
	case isAddress && (d.GroupBy == quota.ByNamespace || d.GroupBy == quota.ByEntityThenNothing):
		return nil, invalidf("key: this quota has no bucket for an address")
	case last[0] == (quota.Key{}) && !hasSharedBucket:
		return nil, invalidf(`key: this quota has no shared bucket, and "*" does not mean every key`)
	}
	return last, nil
}

// keysOfParts is keysToBlock for a quota that groups ByParts. It checks and spells the key as that of an override.
func (c *call) keysOfParts(d *quota.Definition, text string) ([]quota.Key, error) {
	normal, err := policy.StoredOverrideKey(c.cachedView.State, policy.Ref{Kind: policy.KindRateLimit, Name: d.Name}, text)
	if err != nil {
		return nil, invalid(err)
	}
	keys := d.ParseKey(normal)
	if d.SecretKeys || strings.Contains(normal, hashMark) {
		return keys[len(keys)-1:], nil
	}
	// A value such as a host may look like an address, or like the shared key.
	return keys, nil
}

// warnOfIdleBlock says why a block may refuse nobody.
func (c *call) warnOfIdleBlock(d *quota.Definition, key string) {
	if d.Shadow {
		c.warnings = append(c.warnings, "this is a shadow quota, so the block refuses no request")
	}
	byEntity := d.GroupBy == quota.ByEntityThenAddress || d.GroupBy == quota.ByEntityThenNothing
	_, addressErr := netip.ParseAddr(key)
	// A provider's caller has a colon in its name, as has an IPv6 prefix.
	namesUser := byEntity && addressErr != nil && !strings.ContainsAny(key, ":*"+hashMark)
	if namesUser && !c.seesUser(c.cachedView.State, key) {
		c.warnings = append(c.warnings, fmt.Sprintf("there is no user %.80q, so the block refuses nobody yet", key))
	}
}
