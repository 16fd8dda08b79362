package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"iter"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// Key is a credential issued to a user for a while, or until it is revoked. Its name is its lease id.
type Key struct {
	LeaseID string `json:"lease_id"`
	User    string `json:"user"`
	Hash    Token  `json:"hash" authd:"internal"`
	// TTL is what the key was issued for, and what a renewal adds unless told otherwise.
	TTL schema.Duration `json:"ttl"`
	Lease
	// NeverExpires says that ExpiresAt is endOfTime, and TTL is zero.
	NeverExpires bool `json:"never_expires,omitzero" level:"2"`

	Name     string            `json:"name,omitzero" level:"2"`
	Metadata map[string]string `json:"metadata,omitzero" level:"2"`
	// Roles narrows the user's roles. It is nil for a key that has them all, and empty for one that has none.
	Roles []string `json:"roles,omitzero" level:"2"`
	// LastFour is the end of the key, by which its holder can tell it from others.
	LastFour string `json:"last_four,omitzero" level:"2"`
	// LastUsed is the start of the last hour in which the key was used. See key_use.go.
	LastUsed schema.Time `json:"last_used,omitzero" level:"2"`
	// Delegation keeps a tenant's key from passing to a user whom root later writes under the same name.
	Delegation
}

// endOfTime is beyond any ttl, and within what the index of leases can order.
var endOfTime = time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC)

// RemoveExpiry makes the key last until it is revoked.
func (k *Key) RemoveExpiry() {
	k.NeverExpires = true
	k.ExpiresAt = schema.Time{Time: endOfTime}
	k.TTL = 0
}

// RolesAmong returns those of its user's present roles that the key has, in the user's order.
func (k *Key) RolesAmong(roles []string) []string {
	if k.Roles == nil {
		return roles
	}
	return slices.DeleteFunc(slices.Clone(roles), func(role string) bool { return !slices.Contains(k.Roles, role) })
}

// Kind implements Object.
func (*Key) Kind() Kind { return KindKey }

// ObjectName implements Object.
func (k *Key) ObjectName() string { return k.LeaseID }

// Validate implements Object.
func (k *Key) Validate() error {
	return cmp.Or(
		schema.Within("user", ValidateName(k.User)),
		schema.Within("name", validateText(k.Name, maxNameSize)),
		schema.Within("metadata", validateMetadata(k.Metadata)),
		validateRoles("roles", k.Roles),
	)
}

func (k *Key) references() []reference {
	return []reference{{[]string{"user"}, Ref{KindUser, k.User}}}
}

func (k *Key) uniqueKeys() []uniqueKey { return tokenUniqueKeys("key", []Token{k.Hash}) }

// KeyFor returns the issued key that has this SHA-256 and is live at now, and
// its user. Both are nil if there is none.
func (s *State) KeyFor(sum [sha256.Size]byte, now time.Time) (*Key, *User) {
	var buf [2 * sha256.Size]byte
	holder, _ := s.holders.GetBytes(hex.AppendEncode(buf[:0], sum[:]))
	if key := holderAs[*Key](holder); key != nil && key.LiveAt(now) {
		if user := Get[*User](s, key.User); Within(user.Namespace, key.DelegatedTo) {
			return key, user
		}
	}
	return nil, nil
}

// ExpiredKeys visits the issued keys that are not live at now, and have not been deleted yet.
func (s *State) ExpiredKeys(now time.Time) iter.Seq[*Key] {
	return func(yield func(*Key) bool) {
		for object := range s.expired(now) {
			if key, ok := object.(*Key); ok && !yield(key) {
				return
			}
		}
	}
}

// admit implements leased.
func (k *Key) admit(s *State, now time.Time) *Error {
	quotas := s.leaseQuotasOf(k.User)
	if len(quotas) == 0 {
		return nil
	}
	counts := s.LeaseCounts(now)
	for _, q := range quotas {
		if counts[q.Name] > int(q.MaxLeases) {
			return &Error{Code: Exhausted, Ref: RefOf(q), Message: "lease count quota exceeded"}
		}
	}
	return nil
}
