package password

import (
	"encoding/base64"
	"errors"
	"regexp"
	"strings"
)

// wholeBcrypt has no "$" at its end, because verification ignores what follows the hash.
var wholeBcrypt = regexp.MustCompile(`^\$2[a-z]?\$[0-9]{2}\$[./0-9A-Za-z]{53}`)

// CheckWhole returns an error for a hash that passes Check, but was cut short or damaged, so that no password
// matches it.
func CheckWhole(hash string) error {
	switch {
	case cryptSchemeOf(hash) != nil:
		// Check knows the exact length of these.
	case strings.HasPrefix(hash, argon2Prefix):
		// The format does not state the key's length, but the lengths in use are multiples of 4 bytes.
		key, err := base64.RawStdEncoding.Strict().DecodeString(hash[strings.LastIndexByte(hash, '$')+1:])
		if err != nil || len(key)%4 != 0 {
			return errors.New("this argon2id hash is cut short, so no password matches it")
		}
	case !wholeBcrypt.MatchString(hash):
		return errors.New("this bcrypt hash is cut short or damaged, so no password matches it; a whole one has 60 characters")
	}
	return nil
}
