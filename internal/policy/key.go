package policy

import (
	"crypto/sha256"
	"encoding/hex"
	"iter"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// Key is a credential issued to a user for a while. Its name is its lease id.
type Key struct {
	LeaseID string `json:"lease_id"`
	User    string `json:"user"`
	Hash    Token  `json:"hash" authd:"internal"`
	// TTL is what the key was issued for, and what a renewal adds unless told otherwise.
	TTL schema.Duration `json:"ttl"`
	Lease
}

// Kind implements Object.
func (*Key) Kind() Kind { return KindKey }

// ObjectName implements Object.
func (k *Key) ObjectName() string { return k.LeaseID }

// Validate implements Object.
func (k *Key) Validate() error { return schema.Within("user", ValidateName(k.User)) }

func (k *Key) references() []reference {
	return []reference{{[]string{"user"}, Ref{KindUser, k.User}}}
}

func (k *Key) uniqueKeys() []uniqueKey { return tokenUniqueKeys("key", []Token{k.Hash}) }

// KeyFor returns the issued key that has this SHA-256 and is live at now, and
// its user. Both are nil if there is none.
func (s *State) KeyFor(sum [sha256.Size]byte, now time.Time) (*Key, *User) {
	const prefix = "token\x00"
	var buf [len(prefix) + 2*sha256.Size]byte
	ref, _ := s.holders.GetBytes(hex.AppendEncode(append(buf[:0], prefix...), sum[:]))
	if ref.Kind == KindKey {
		if key := Get[*Key](s, ref.Name); key.LiveAt(now) {
			return key, Get[*User](s, key.User)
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
	if q := s.LeaseQuotaOf(k.User); q != nil && s.LeaseCounts(now)[q.Name] > int(q.MaxLeases) {
		return &Error{Code: Exhausted, Ref: RefOf(q), Message: "lease count quota exceeded"}
	}
	return nil
}
