package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// An override's type and key depend on its quota, which the block alone does not tell. So they are filled in
// before the override reaches the log, which thus never holds a key that is a credential.

// OverrideBinder binds the overrides of one write to their quotas. It is for one goroutine.
type OverrideBinder struct {
	state   *State
	secrecy *Secrecy
	// written holds the quotas of the same write.
	written map[Ref]overridable
	now     time.Time
}

// NewOverrideBinder returns the binder for a write of objects to s.
func NewOverrideBinder(s *State, objects []Object, now time.Time) *OverrideBinder {
	b := &OverrideBinder{state: s, secrecy: NewSecrecy(s), written: map[Ref]overridable{}, now: now}
	for _, object := range objects {
		if q, ok := object.(overridable); ok {
			b.written[RefOf(q)] = q
		} else if slices.Contains(sourceKinds, object.Kind()) {
			b.secrecy.noteSources(object)
		}
	}
	return b
}

// Bind fills in the type of o, and gives its key the spelling that is stored. That changes its name.
func (b *OverrideBinder) Bind(o *QuotaOverride) *Error {
	q, err := b.quotaOf(o)
	key := ""
	if err == nil {
		key, err = storedKey(q, b.secrecy.hashesKeys(q), o.Key)
		err = schema.Within("key", err)
	}
	if err != nil {
		fault := schema.AsError(err)
		return rejected(RefOf(o), fault.Path, "%s", fault.Message)
	}
	o.Type = OverrideType(q.Kind().Info().Type)
	o.Key = key
	if HasDeadlinePassed(q, b.now) && b.written[RefOf(q)] != nil {
		// The quota's block is skipped, so those of its overrides must be too.
		o.ExpiresAt = q.scope().ExpiresAt
	}
	return nil
}

// HashesKey reports whether the key of a bound override is the hash of a credential.
func (b *OverrideBinder) HashesKey(ref Ref) bool {
	if ref.Kind != KindQuotaOverride {
		return false
	}
	of, _ := SplitOverrideRef(ref)
	q := b.find(of)
	return q != nil && b.secrecy.hashesKeys(q)
}

func (b *OverrideBinder) find(ref Ref) overridable {
	if q := b.written[ref]; q != nil {
		return q
	}
	return b.state.overridableQuota(ref)
}

// overridableQuota returns the quota that ref names, or nil if there is none that can have overrides.
func (s *State) overridableQuota(ref Ref) overridable {
	if !TakesOverrides(ref.Kind) || s.Record(ref) == nil {
		return nil
	}
	return s.Record(ref).Object.(overridable)
}

func (b *OverrideBinder) quotaOf(o *QuotaOverride) (overridable, error) {
	var found []overridable
	for _, t := range []OverrideType{rateLimitType, concurrencyType} {
		if q := b.find(Ref{t.kind(), o.Quota}); q != nil && cmp.Or(o.Type, t) == t {
			found = append(found, q)
		}
	}
	switch {
	case len(found) == 0:
		return nil, schema.Within("quota", b.missingQuota(o))
	case len(found) == 1 || o.hasTokens():
		return found[0], nil
	case o.MaxConcurrent != nil:
		return found[1], nil
	default:
		return nil, schema.Errorf("type", "a rate limit and a concurrency quota are both called %q; give one of %s", o.Quota, strings.Join(o.Type.Choices(), ", "))
	}
}

func (b *OverrideBinder) missingQuota(o *QuotaOverride) error {
	if o.Type == "" && b.state.Record(Ref{KindLeaseCount, o.Quota}) != nil {
		return fmt.Errorf("%s has no bucket keys, so it takes no overrides", Ref{KindLeaseCount, o.Quota})
	}
	var names []string
	for ref := range b.written {
		names = append(names, ref.Name)
	}
	slices.Sort(names)
	names = slices.Concat(names, b.state.Names(KindRateLimit), b.state.Names(KindConcurrency))
	suggestion := schema.Suggest(o.Quota, slices.DeleteFunc(names, func(name string) bool { return name == o.Quota }))
	if o.Type != "" {
		return fmt.Errorf("%s does not exist%s", o.QuotaRef(), suggestion)
	}
	return fmt.Errorf("quota %q does not exist%s", o.Quota, suggestion)
}

// StoredOverrideKey returns the spelling under which the override of a quota's bucket is stored, or would be.
// The quota must be in s, and be one that TakesOverrides.
func StoredOverrideKey(s *State, of Ref, key string) (string, error) {
	q := s.overridableQuota(of)
	err := validateBucketKey(key)
	if err == nil {
		key, err = storedKey(q, NewSecrecy(s).hashesKeys(q), key)
	}
	if err != nil {
		return "", schema.Within("key", err)
	}
	// A long key can be spelled whole, or by its start and its hash.
	if limit := s.overridesOf(of).Get(bucketKeysOf(key)[0]); limit != nil {
		return limit.Name, nil
	}
	return key, nil
}

// storedKey returns the normal spelling of a bucket key of q. It returns a normal one as it is.
func storedKey(q overridable, hashed bool, key string) (string, error) {
	if isAbbreviated(key) {
		return key, nil
	}
	parts := q.grouping().parts()
	if parts == nil {
		// The calls to a decision listener name this quota's buckets, with any text.
		parts = []keypart.Part{{}}
	}
	values := []string{key}
	if len(parts) > 1 {
		values = strings.Split(key, keypart.Separator)
	}
	if len(values) != len(parts) {
		return "", fmt.Errorf("the quota groups by %q, so a key has %d values with commas between them; write a comma inside a value as %%2C", q.grouping(), len(parts))
	}
	for i := range parts {
		value, err := normalValue(&parts[i], values[i], int(q.ipv6Prefix()))
		if err != nil {
			return "", err
		}
		values[i] = value
	}
	key = strings.Join(values, keypart.Separator)
	if _, isAddress := parseAddressKey(key); hashed && !isAddress {
		return HashBucketKey(key), nil
	}
	return key, nil
}

// normalValue returns the spelling that requests give one part of a bucket key. Its errors do not quote a
// value that can be a credential.
func normalValue(part *keypart.Part, value string, ipv6Prefix int) (string, error) {
	_, isAddress := parseAddressKey(value)
	// Where a client chooses the value, one that looks like an address may be just that text.
	isClientAddress := isAddress && part.OrAddress && part.Name == ""
	switch {
	case value == "":
		return "", errors.New("a part of a bucket key cannot be empty")
	case part.Kind == keypart.Nothing && value != keypart.Shared:
		return "", fmt.Errorf("the quota groups by %q, so its one bucket has the key %q", part.Kind, keypart.Shared)
	case part.Kind == keypart.Address && !isAddress:
		return "", fmt.Errorf("the quota groups by %q, and %.80q is not one IP address or IPv6 prefix", part.Kind, value)
	case isClientAddress:
		return normalAddress(value, ipv6Prefix)
	case part.Kind == keypart.Host:
		return strings.TrimSuffix(strings.ToLower(value), "."), nil
	case part.Kind == keypart.Namespace:
		name := strings.Trim(value, "/")
		if counted := part.Levels(name); name != "" && counted != name {
			return "", fmt.Errorf("the namespace %.80q has no bucket of its own: it counts as %q", name, counted)
		}
		return part.Levels(name), nil
	}
	return value, nil
}

func normalAddress(text string, ipv6Prefix int) (string, error) {
	given, _ := parseAddressKey(text)
	if !given.IsSingleIP() && given.Bits() != ipv6Prefix {
		return "", fmt.Errorf("the quota has a bucket for each IPv6 prefix of %d bits, so %s is not one bucket", ipv6Prefix, given)
	}
	keys := (&quota.Definition{IPv6Prefix: ipv6Prefix}).ParseKey(text)
	return keys[len(keys)-1].String(), nil
}

// parseAddressKey reads an IP address or an IPv6 prefix.
func parseAddressKey(text string) (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	prefix, err := netip.ParsePrefix(text)
	return prefix, err == nil && prefix.Addr().Is6() && !prefix.Addr().Is4In6()
}

// HashBucketKey returns a credential's bucket key.
func HashBucketKey(credential string) string {
	return (&quota.Definition{SecretKeys: true}).ParseKey(credential)[0].String()
}

// isAbbreviated reports whether key is the start and the hash of a long value, or the hash of a secret one.
func isAbbreviated(key string) bool {
	if !strings.Contains(key, "~") {
		return false
	}
	keys := new(quota.Definition).ParseKey(key)
	return len(keys) > 1 && keys[len(keys)-1].String() == key
}

// bucketKeysOf returns the buckets that a stored key can mean. There are two for a text that looks like an
// address or like the shared key.
func bucketKeysOf(key string) []override.Key {
	prefix, isAddress := parseAddressKey(key)
	parsed := (&quota.Definition{IPv6Prefix: prefix.Bits()}).ParseKey(key)
	text := parsed[0]
	other := parsed[len(parsed)-1]
	switch {
	case isAbbreviated(key):
		return []override.Key{other}
	case isAddress || key == keypart.Shared:
		return []override.Key{text, other}
	default:
		return []override.Key{text}
	}
}
