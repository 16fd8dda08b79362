// Package password makes and checks password hashes.
package password

import (
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/bcrypt"
)

// argon2id is a parsed hash in the PHC string format.
type argon2id struct {
	memoryKiB, passes uint32
	threads           uint8
	salt, key         []byte
}

const (
	argon2Prefix = "$argon2id$"
	// These costs are OWASP's minimum for argon2id.
	defaultMemoryKiB = 19 * 1024
	defaultPasses    = 2
	keySize          = 32
	// A hash that costs more would let one login stall a node.
	maxMemoryKiB  = 1 << 20
	maxPasses     = 64
	maxBcryptCost = 16
)

// Hash returns the argon2id hash of password.
func Hash(password string, salt []byte) string {
	key := argon2.IDKey([]byte(password), salt, defaultPasses, defaultMemoryKiB, 1, keySize)
	encode := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("%sv=%d$m=%d,t=%d,p=1$%s$%s",
		argon2Prefix, argon2.Version, defaultMemoryKiB, defaultPasses, encode(salt), encode(key))
}

// Check returns an error if hash is malformed, of an unknown type, or too expensive to verify. The error does
// not quote the hash.
func Check(hash string) error {
	if strings.HasPrefix(hash, argon2Prefix) {
		_, err := parseArgon2id(hash)
		return err
	}
	if scheme := cryptSchemeOf(hash); scheme != nil {
		return scheme.check(hash)
	}
	cost, err := bcrypt.Cost([]byte(hash))
	if err != nil {
		return errors.New("the value is not a bcrypt, argon2id or crypt(3) hash: it must start with $2, $argon2id$, $1$, $5$, $6$ or $apr1$")
	}
	if cost > maxBcryptCost {
		return fmt.Errorf("a bcrypt cost above %d is too slow to check", maxBcryptCost)
	}
	return nil
}

// Verify reports whether password is the one that hash was made from. It is slow on purpose.
func Verify(hash, password string) bool {
	if scheme := cryptSchemeOf(hash); scheme != nil {
		return scheme.verify(hash, password)
	}
	if !strings.HasPrefix(hash, argon2Prefix) {
		return bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil
	}
	h, err := parseArgon2id(hash)
	if err != nil {
		return false
	}
	key := argon2.IDKey([]byte(password), h.salt, h.passes, h.memoryKiB, h.threads, uint32(len(h.key)))
	return subtle.ConstantTimeCompare(key, h.key) == 1
}

func parseArgon2id(hash string) (argon2id, error) {
	var h argon2id
	malformed := errors.New("this argon2id hash is malformed")
	parts := strings.Split(strings.TrimPrefix(hash, argon2Prefix), "$")
	if len(parts) != 4 || parts[0] != fmt.Sprintf("v=%d", argon2.Version) {
		return h, malformed
	}
	_, costErr := fmt.Sscanf(parts[1], "m=%d,t=%d,p=%d", &h.memoryKiB, &h.passes, &h.threads)
	var saltErr, keyErr error
	h.salt, saltErr = base64.RawStdEncoding.DecodeString(parts[2])
	h.key, keyErr = base64.RawStdEncoding.DecodeString(parts[3])
	if errors.Join(costErr, saltErr, keyErr) != nil || h.passes == 0 || h.threads == 0 || len(h.key) < keySize/2 {
		return h, malformed
	}
	if h.memoryKiB > maxMemoryKiB || h.passes > maxPasses {
		return h, fmt.Errorf("an argon2id hash above 1 GiB or %d passes is too slow to check", maxPasses)
	}
	return h, nil
}
