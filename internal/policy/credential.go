package policy

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/authd-proxy/authd/internal/password"
	"github.com/authd-proxy/authd/internal/schema"
)

const maxCredentialSize = 4096

// Token is the SHA-256 of a bearer token or key, in hexadecimal. The token is
// hashed as it is read, so nothing later can store or log it.
type Token string

// Parse implements schema.Parser.
func (t *Token) Parse(text string) error {
	switch {
	case text == schema.Keep:
		*t = schema.Keep
		return nil
	case text == "":
		return errors.New("a token cannot be empty")
	case strings.TrimSpace(text) != text:
		return errors.New("a token cannot start or end with white space, which no header can carry")
	}
	*t = HashToken(text)
	return validateText(text, maxCredentialSize)
}

// HashToken returns the stored form of a token.
func HashToken(text string) Token {
	sum := sha256.Sum256([]byte(text))
	return Token(hex.EncodeToString(sum[:]))
}

// Sum returns the hash as bytes, to be looked up without allocating.
func (t Token) Sum() (sum [sha256.Size]byte) {
	decoded, _ := hex.DecodeString(string(t)) // a stored Token is always hexadecimal
	copy(sum[:], decoded)
	return sum
}

// Redacted implements schema.Sensitive.
func (t Token) Redacted() string { return schema.Secret(t).Redacted() }

// tokenUniqueKeys uses the hashes themselves, and so copies none. Every other unique key has a zero byte in it.
func tokenUniqueKeys(field string, tokens []Token) []uniqueKey {
	var keys []uniqueKey
	for _, token := range tokens {
		if token != schema.Keep {
			keys = append(keys, uniqueKey{field, string(token), "one of these tokens already belongs to %q"})
		}
	}
	return keys
}

// Password is a password in the clear. It exists only until Sealer.Seal.
type Password string

// Redacted implements schema.Sensitive.
func (Password) Redacted() string { return schema.Keep }

// MarshalJSON always fails, so that an object that was not sealed cannot be stored.
func (Password) MarshalJSON() ([]byte, error) {
	return nil, errors.New("a password must be hashed before it is stored")
}

// Sealer replaces passwords with their hashes. A salt follows from the
// cluster's and the login name, so every node makes the same hash of the same
// password, and an unchanged password is not a change.
type Sealer struct {
	salt []byte
	// known holds the hashes that this Sealer has made, and earlier those of the one
	// before it. A reload thus repeats the slow hash only for new passwords.
	known, earlier map[[sha256.Size]byte]string
	// checking replaces the slow hash by a fast one that must never be stored.
	checking bool
}

// NewSealer returns a Sealer for the cluster that has this salt. It is for one goroutine.
func NewSealer(salt []byte) *Sealer {
	return &Sealer{salt: salt, known: map[[sha256.Size]byte]string{}}
}

// NewCheckingSealer returns a Sealer whose objects may only be passed to Check. It
// skips the slow hash, and still gives equal passwords equal hashes.
func NewCheckingSealer() *Sealer { return &Sealer{checking: true} }

// Next returns a Sealer for salt that remembers only the passwords that s, which may be nil, sealed.
func (s *Sealer) Next(salt []byte) *Sealer {
	next := NewSealer(salt)
	if s != nil {
		next.earlier = s.known
	}
	return next
}

// Seal hashes the passwords in object, as must be done before it is stored. Each new password takes some tens of milliseconds.
func (s *Sealer) Seal(object Object) {
	if sealable, ok := object.(interface{ seal(*Sealer) }); ok {
		sealable.seal(s)
	}
}

func (s *Sealer) hash(login string, clear Password) schema.Secret {
	const saltSize = 16
	salt := hmacSHA256(s.salt, login)
	id := hmacSHA256(salt[:], string(clear))
	if s.checking {
		return schema.Secret(hex.EncodeToString(id[:]))
	}
	hash, found := s.earlier[id]
	if !found {
		hash = password.Hash(string(clear), salt[:saltSize])
	}
	s.known[id] = hash
	return schema.Secret(hash)
}

func hmacSHA256(key []byte, text string) [sha256.Size]byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(text))
	return [sha256.Size]byte(mac.Sum(nil))
}
