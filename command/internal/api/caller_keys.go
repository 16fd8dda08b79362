package api

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

// This file finds a caller's buckets under a quota that groups by something other than the caller's name.

// maxCallerKeys bounds the buckets of one caller under one quota.
const maxCallerKeys = 100

// partsOf returns the parts of a quota's group_by.
func partsOf(d *quota.Definition) []keypart.Part {
	if d.GroupBy == quota.ByParts {
		return d.KeyParts
	}
	kind := map[quota.Grouping]keypart.Kind{
		quota.ByAddress: keypart.Address, quota.ByNothing: keypart.Nothing, quota.ByNamespace: keypart.Namespace,
		quota.ByEntityThenAddress: keypart.EntityThenAddress, quota.ByEntityThenNothing: keypart.EntityThenNothing,
		quota.ByHeader: keypart.Header, quota.ByClaim: keypart.Claim,
	}[d.GroupBy]
	i := slices.IndexFunc(keypart.Kinds, func(traits keypart.Traits) bool { return traits.Kind == kind })
	if i < 0 {
		return nil
	}
	return []keypart.Part{{Traits: keypart.Kinds[i], Name: d.GroupName}}
}

// missingParts names the parts of a quota's group_by that question leaves open.
func (c *call) missingParts(d *quota.Definition, question traffic.Question) []string {
	missing := []string{}
	for _, part := range partsOf(d) {
		// With a credential in the question, a token below root could test a guess at it.
		mayBeGuess := d.SecretKeys && !c.isRoot() && len(question.Header)+len(question.Claims) > 0
		if mayBeGuess || !givesPart(question, part) {
			missing = append(missing, strings.TrimSuffix(string(part.Kind)+":"+part.Name, ":"))
		}
	}
	return missing
}

func givesPart(question traffic.Question, part keypart.Part) bool {
	switch {
	case part.Kind == keypart.Nothing || part.Kind == keypart.Namespace || part.Kind == keypart.EntityThenNothing:
		return true
	case part.Kind == keypart.EntityThenAddress && question.User != "":
		return true
	case part.Kind == keypart.Header && question.Header.Get(part.Name) != "":
		return true
	case part.Kind == keypart.Claim && len(question.Claims[part.Name]) > 0:
		return true
	}
	// A named caller's address says nothing about its claims, its headers or its key.
	return question.Address.IsValid() && part.OrAddress && (part.Kind == keypart.Address || question.User == "")
}

// callerKeyFinder returns the find of a bucketQuery, for a quota under which user may have many buckets.
func callerKeyFinder(d *quota.Definition, user string) func(*call, activity) ([]quota.Key, error) {
	parts := partsOf(d)
	return func(c *call, recent activity) (keys []quota.Key, _ error) {
		switch {
		case user == "":
			return nil, nil
		case d.Selector.User == user:
			usage, err := c.server.config.Limiter.Usage(c.ctx, d, nil, defaultUsageKeys)
			keys = keysOfRows(usage.Keys)
			return append(keys, keysWithoutRow(recent.most(defaultUsageKeys), usage.Keys)...), err
		case len(parts) == 1 && parts[0].Kind == keypart.Credential:
			keys = credentialKeys(c.cachedView.State, d, user)
			slices.SortStableFunc(keys, recent.compare)
		case !d.SecretKeys:
			keys = slices.DeleteFunc(recent.most(len(recent)), func(key quota.Key) bool { return !namesCaller(parts, key, user) })
		}
		return keys[:min(len(keys), maxCallerKeys)], nil
	}
}

// credentialKeys returns the bucket keys of a user's tokens and issued keys. Such a key is the start of the stored hash.
func credentialKeys(state *policy.State, d *quota.Definition, name string) (keys []quota.Key) {
	user := policy.Get[*policy.User](state, name)
	if user == nil {
		return nil
	}
	add := func(hash string) {
		const digits = 32
		parsed := d.ParseKey(hashMark + hash[:min(len(hash), digits)])
		keys = append(keys, parsed[len(parsed)-1])
	}
	for _, token := range user.Tokens {
		add(string(token))
	}
	for _, token := range user.NamedTokens {
		add(string(token.SHA256))
	}
	for key := range policy.All[*policy.Key](state) {
		if key.User == name {
			add(string(key.Hash))
		}
	}
	return keys
}

// namesCaller reports whether a bucket key of several parts has user as its caller.
func namesCaller(parts []keypart.Part, key quota.Key, user string) bool {
	values := strings.Split(key.String(), keypart.Separator)
	for i, part := range parts[:min(len(parts), len(values))] {
		isEntity := part.Kind == keypart.EntityThenAddress || part.Kind == keypart.EntityThenNothing
		if isEntity && values[i] == string(part.Append(nil, user)) {
			return true
		}
	}
	return false
}
