package password

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/GehirnInc/crypt"
	"github.com/GehirnInc/crypt/apr1_crypt"
	"github.com/GehirnInc/crypt/md5_crypt"
	"github.com/GehirnInc/crypt/sha256_crypt"
	"github.com/GehirnInc/crypt/sha512_crypt"
)

// cryptScheme is one of the hashes of crypt(3).
type cryptScheme struct {
	prefix string
	// form matches a whole hash, and captures its rounds.
	form    *regexp.Regexp
	crypter func() crypt.Crypter
}

const (
	minCryptRounds, maxCryptRounds = 1000, 2_000_000
	// The time to compute these hashes grows with the password's length. libxcrypt has the same bound.
	maxCryptPassword = 512
)

var cryptSchemes = []cryptScheme{
	{"$1$", regexp.MustCompile(`^\$1\$()[^$]{0,8}\$[./0-9A-Za-z]{22}$`), md5_crypt.New},
	{"$apr1$", regexp.MustCompile(`^\$apr1\$()[^$]{0,8}\$[./0-9A-Za-z]{22}$`), apr1_crypt.New},
	{"$5$", regexp.MustCompile(`^\$5\$(?:rounds=([1-9][0-9]*)\$)?[^$]{0,16}\$[./0-9A-Za-z]{43}$`), sha256_crypt.New},
	{"$6$", regexp.MustCompile(`^\$6\$(?:rounds=([1-9][0-9]*)\$)?[^$]{0,16}\$[./0-9A-Za-z]{86}$`), sha512_crypt.New},
}

func cryptSchemeOf(hash string) *cryptScheme {
	for i := range cryptSchemes {
		if strings.HasPrefix(hash, cryptSchemes[i].prefix) {
			return &cryptSchemes[i]
		}
	}
	return nil
}

func (s *cryptScheme) check(hash string) error {
	parts := s.form.FindStringSubmatch(hash)
	if parts == nil || (parts[1] == "" && strings.HasPrefix(hash, s.prefix+"rounds=")) {
		return errors.New("this crypt(3) hash is malformed")
	}
	if rounds, err := strconv.Atoi(parts[1]); parts[1] != "" && (err != nil || rounds < minCryptRounds || rounds > maxCryptRounds) {
		return fmt.Errorf("a crypt(3) hash must have %d to %d rounds", minCryptRounds, maxCryptRounds)
	}
	return nil
}

func (s *cryptScheme) verify(hash, password string) bool {
	if len(password) > maxCryptPassword || s.check(hash) != nil {
		return false
	}
	// The library's own Verify misreads a short salt that follows "rounds=", so it is given no more than the salt.
	made, err := s.crypter().Generate([]byte(password), []byte(hash[:strings.LastIndexByte(hash, '$')]))
	return err == nil && subtle.ConstantTimeCompare([]byte(made), []byte(hash)) == 1
}
