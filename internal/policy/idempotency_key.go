package policy

import (
	"fmt"
	"strings"
	"time"
)

// IdempotencyKey records that an API call with this header issued a key or an admin token.
// It has a lease of its own, so a repeat is refused even after what was issued has ended.
type IdempotencyKey struct {
	// Name is the caller's admin policy, a slash, and a hash of what identifies the call.
	Name string `json:"name"`
	// Issued is the lease id of the key, or the accessor of the admin token.
	Issued string `json:"issued"`
	Lease
}

// The bounds on the idempotency keys of the callers that have one admin policy. Any token may
// create tokens, so each policy has its own bound, and none can use up another's.
const (
	maxIssuerIdempotencyKeys = 100_000
	maxOtherIdempotencyKeys  = 1000
)

// NewIdempotencyKey returns a key whose name is the same for calls with the same identity.
func NewIdempotencyKey(caller AdminPolicy, identity ...string) *IdempotencyKey {
	return &IdempotencyKey{Name: string(caller) + "/" + string(HashToken(strings.Join(identity, "\x00")))}
}

// Kind implements Object.
func (*IdempotencyKey) Kind() Kind { return KindIdempotencyKey }

// ObjectName implements Object.
func (k *IdempotencyKey) ObjectName() string { return k.Name }

// Validate implements Object.
func (*IdempotencyKey) Validate() error { return nil }

// admit implements leased.
func (k *IdempotencyKey) admit(s *State, _ time.Time) *Error {
	caller, _, _ := strings.Cut(k.Name, "/")
	most := maxOtherIdempotencyKeys
	if AdminPolicy(caller).Includes(KeyAdmin) {
		most = maxIssuerIdempotencyKeys
	}
	if s.Len(KindIdempotencyKey) <= most {
		return nil
	}
	count := 0
	for range s.tables[KindIdempotencyKey].WithPrefix(caller + "/") {
		count++
	}
	if count <= most {
		return nil
	}
	return &Error{Code: Exhausted, Message: fmt.Sprintf("%s tokens have used %d idempotency keys within an hour, which is the most; try again later", caller, most)}
}
