package api

import (
	"encoding/hex"
	"errors"
	"regexp"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

// The key of an override may be the plain hash of a credential. As in usage, a token below root sees that hash
// only encrypted, and names it so; see showKey.

// hashInText matches a bucket key that is a bare hash: alone, in quotes, or at the end of an override's name.
var hashInText = regexp.MustCompile(`(^|["/])` + hashMark + `[0-9a-f]{32}\b`)

// hideHashes returns text as the caller may see it. The call must have read the policy.
func (c *call) hideHashes(text string) string {
	if c.isRoot() {
		return text
	}
	return hashInText.ReplaceAllStringFunc(text, func(found string) string {
		const keyLength = len(hashMark) + 32
		start := len(found) - keyLength
		hash, _ := parseHash(found[start:])
		c.keyCipher().Encrypt(hash, hash)
		return found[:start] + hashMark + hex.EncodeToString(hash)
	})
}

// withHiddenKey returns any object but an override as it is.
func (c *call) withHiddenKey(object policy.Object) policy.Object {
	o, isOverride := object.(*policy.QuotaOverride)
	if !isOverride || c.isRoot() {
		return object
	}
	shown := *o
	shown.Key = c.hideHashes(o.Key)
	return &shown
}

func (c *call) hideRef(ref policy.Ref) policy.Ref {
	if ref.Kind == policy.KindQuotaOverride {
		ref.Name = c.hideHashes(ref.Name)
	}
	return ref
}

// hideRejection returns any error but a *policy.Error as it is.
func (c *call) hideRejection(err error) error {
	var rejection *policy.Error
	if !errors.As(err, &rejection) {
		return err
	}
	hidden := *rejection
	hidden.Ref = c.hideRef(rejection.Ref)
	return &hidden
}

func (c *call) hideDifference(d config.Difference) config.Difference {
	if d.Kind == policy.KindQuotaOverride {
		d.Ref = c.hideRef(d.Ref)
		d.Before = c.hideHashes(d.Before)
		d.After = c.hideHashes(d.After)
		d.Diff = c.hideHashes(d.Diff)
	}
	return d
}

// hasHashedKey reports whether ref names an override whose key is a bare hash.
func hasHashedKey(ref policy.Ref) bool {
	return ref.Kind == policy.KindQuotaOverride && hashInText.MatchString(ref.Name)
}

// revealKey undoes hideHashes for a key that the caller gave. Only root may give a credential itself.
func (c *call) revealKey(of policy.Ref, key string) (string, error) {
	hash, isHash := parseHash(key)
	switch d := c.cachedView.Definition(of); {
	case c.isRoot():
		return c.revealStoredKey(c.cachedView.State, of, key), nil
	case isHash:
		c.keyCipher().Decrypt(hash, hash)
		return hashMark + hex.EncodeToString(hash), nil
	case d.SecretKeys:
		_, err := c.parseSecretKey(d, key)
		return key, err
	default:
		return key, nil
	}
}

// revealStoredKey lets root use what a token below root was shown, such as its export. It returns key itself
// unless that is the hidden key of a stored override.
func (c *call) revealStoredKey(state *policy.State, of policy.Ref, key string) string {
	hash, isHash := parseHash(key)
	if !isHash {
		return key
	}
	c.keyCipher().Decrypt(hash, hash)
	if plain := hashMark + hex.EncodeToString(hash); state.Record(policy.OverrideRef(of, plain)) != nil {
		return plain
	}
	return key
}
